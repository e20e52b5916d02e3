"""The fields of a posterior of derived quantities."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, is_traced
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import ARRAY_NAME, Layout, named_leaves

if TYPE_CHECKING:
    from tangentjax._api.posterior import Posterior


def beside(layout: Layout, parameters: PyTree, derived: PyTree) -> dict[Any, Any]:
    """One sample's parameters and derived quantities in one dict."""
    if not isinstance(derived, dict):
        raise TypeError('With keep=True, `function` must name its results in a dict, such as {"ratio": ...}.')
    if layout.names != Layout.of(parameters).names:
        parameters = dict(zip(layout.names, parameters.ravel(), strict=True))
    elif not isinstance(parameters, dict):
        parameters = {path or ARRAY_NAME: leaf for path, leaf in named_leaves(parameters).items()}
    if taken := [name for name in derived if name in parameters]:
        raise ValueError(
            f"`function` returns {taken[0]!r}, which is already a parameter. Give it a new name."
        )
    return dict(parameters) | derived


def _origins(old: "Posterior", layout: Layout, flat: Any, keep: bool) -> np.ndarray:
    """For each new column, the old one that it repeats, or -1."""
    if keep:
        places = {name: index for index, name in enumerate(old.names)}
        return np.array([places.get(name, -1) for name in layout.names])
    if is_traced((flat, old._flat)):
        return np.full(layout.size, -1)
    before, after = np.asarray(old._flat).T, np.asarray(flat).T
    places = {column.tobytes(): index for index, column in reversed(list(enumerate(before[:, :64])))}
    found = [places.get(column.tobytes(), -1) for column in after[:, :64]]
    return np.array([at if np.array_equal(before[at], x) else -1 for at, x in zip(found, after, strict=True)])


def fields_of(old: "Posterior", mapped: Any, keep: bool) -> dict[str, Any]:
    """`mapped` takes many samples. A parameter that it passes on keeps its range, its period and its role."""
    values = mapped(old.samples)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise ValueError("`function` must return real values. Return the real and imaginary parts apart.")
    layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], values))
    flat = layout.flatten("function", values)
    origins = _origins(old, layout, flat, keep)
    is_old, domain = origins >= 0, old._domain
    layout = dataclasses.replace(layout, periodic=tuple((is_old & domain.wraps[origins]).tolist()))
    lower, upper = (
        jnp.where(is_old, domain.lower[origins], -jnp.inf),
        jnp.where(is_old, domain.upper[origins], jnp.inf),
    )
    # A deterministic site that the function picks out has been asked for.
    is_computed = np.isin(origins, old._computed)
    is_derived = ~is_old | np.isin(origins, old._derived) | (is_computed & (not keep))
    return {
        # A sample without weight may lie where the function is NaN.
        "_flat": jnp.where((old.weights > 0)[:, None], flat, flat[jnp.argmax(old.log_weights)]),
        "_layout": layout,
        "_domain": Domain(lower, upper, layout.periodic),
        "_base": None
        if old._base is None
        else layout.flatten("function", mapped(old._layout.unflatten(old._base))),
        "_computed": tuple(np.flatnonzero(is_computed & keep).tolist()),
        "_derived": tuple(np.flatnonzero(is_derived).tolist()),
    }
