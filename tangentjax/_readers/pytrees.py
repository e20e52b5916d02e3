"""Arrays and pytrees, and the JAX samplers that return them."""

from typing import Any

import jax
import numpy as np

from tangentjax._readers.source import Entry, Source, entries_of
from tangentjax._target.space.layout import Layout, array_module, as_arrays, named_leaves


def read_pytree(draws: Any, leading_axes: int | None = None) -> Source:
    tree = jax.tree.map(_gaps_as_nan, as_arrays(draws))
    return Source(entries_of(named_leaves(tree).items()), leading_axes, tree=tree)


def _gaps_as_nan(leaf: Any) -> Any:
    return np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMA(leaf) else leaf


def read_numpyro(mcmc: Any) -> Source:
    return read_pytree(mcmc.get_samples(), 1)


def read_blackjax(state: Any) -> Source:
    if hasattr(state, "particles"):
        return read_pytree(state.particles, 1)._replace(weights=state.weights)
    return read_pytree(state.position)


def read_own(result: Any) -> Source:
    """A `Posterior` or a `Chain`."""
    source = read_pytree(result.samples, 1)._replace(weights=getattr(result, "weights", None))
    plain = Layout.of(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), source.tree))
    names = getattr(result, "names", plain.names)
    if names == plain.names:
        return source
    flat = array_module(source.tree).reshape(source.tree, (len(source.tree), -1))
    columns = [Entry(name, flat[:, index]) for index, name in enumerate(names)]
    return Source(columns, weights=source.weights, in_order=columns)
