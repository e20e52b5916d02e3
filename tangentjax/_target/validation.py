"""Turns the arguments of `Target` into arrays, and finds the faults in their values."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.factoring import singly
from .._core.status import Fault, flag, warn
from .._core.status import reasons as explain
from .._core.trees import PyTree, float_dtype, is_traced
from .layout import as_arrays, describe, match_leaves, named_leaves


def numeric(name: str, tree: PyTree) -> PyTree:
    """Floating-point arrays, in the precision given."""

    def convert(leaf: Any) -> Any:
        if leaf.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must hold numbers, but holds {leaf.dtype}. Convert it to floats.")
        return leaf if leaf.dtype.kind in "fc" else leaf.astype(float)

    return jax.tree.map(convert, as_arrays(tree))


def on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, complex if jnp.iscomplexobj(x) else float), tree)


def split_masked(data: PyTree, exclude: PyTree) -> tuple[PyTree, PyTree]:
    """The plain data, and the points to leave out: those of `exclude` and those of masked arrays."""
    exclude = as_arrays(exclude)
    if any(leaf.dtype != bool for leaf in jax.tree.leaves(exclude)):
        raise TypeError("`exclude` must be boolean, true at the points to leave out, not a list of indices.")
    if data is None:
        return None, exclude
    leaves, structure = jax.tree.flatten(data)
    masked = [isinstance(leaf, np.ma.MaskedArray) for leaf in leaves]
    if exclude is None and not any(masked):
        return data, None
    masks = like_data("exclude", np.False_ if exclude is None else exclude, data)
    for index in np.flatnonzero(masked):
        masks[index] = masks[index] | np.ma.getmaskarray(leaves[index])
        leaves[index] = leaves[index].data
    return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, masks)


def like_data(name: str, tree: PyTree, data: PyTree) -> list[jax.Array]:
    shapes = {path: leaf.shape for path, leaf in named_leaves(data).items()}
    return match_leaves(name, tree, shapes, "`data` is")


def read_bounds(bounds: Any) -> tuple[PyTree, PyTree] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be a pair (lower, upper), each a number or shaped like the parameters, not one "
            "pair a parameter."
        )

    def side(tree: PyTree, open_end: float) -> PyTree:
        filled = jax.tree.map(lambda x: open_end if x is None else x, tree, is_leaf=lambda x: x is None)
        return numeric("bounds", filled)

    lower, upper = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    if not is_traced((lower, upper)) and _merge_when_rounded(lower, upper):
        warn(explain(Fault.ROUNDING)[0])
        lower = jax.tree.map(lambda x: np.nextafter(np.asarray(x, float_dtype()), -np.inf), lower)
    return on_device(lower), on_device(upper)


def _sides(lower: PyTree, upper: PyTree) -> list[tuple[Any, Any]]:
    """Matching leaves of the two bounds, either of which may be one number."""
    low, high = named_leaves(lower), named_leaves(upper)
    if list(low) == [""] and low[""].ndim == 0:
        low = dict.fromkeys(high, low[""])
    if list(high) == [""] and high[""].ndim == 0:
        high = dict.fromkeys(low, high[""])
    if set(low) != set(high):
        raise ValueError(
            f"In `bounds`, lower is {describe(low)} but upper is {describe(high)}. "
            "Give both the same structure."
        )
    for path in low:
        if low[path].shape != high[path].shape and low[path].size != 1 and high[path].size != 1:
            raise ValueError(
                f"In `bounds`, lower has shape {low[path].shape} but upper has shape {high[path].shape}. "
                "Give each one entry a parameter."
            )
    return [(low[path], high[path]) for path in low]


def _merge_when_rounded(lower: PyTree, upper: PyTree) -> bool:
    sides = [(np.asarray(a), np.asarray(b)) for a, b in _sides(lower, upper)]
    return any(np.any((a < b) & (a.astype(float_dtype()) == b.astype(float_dtype()))) for a, b in sides)


def read_periodic(periodic: Any) -> tuple[str | int, ...]:
    items = [periodic] if isinstance(periodic, str | int) else list(periodic)
    if isinstance(periodic, dict) or not all(isinstance(x, str | int | np.integer | np.bool_) for x in items):
        raise TypeError('`periodic` lists parameters by name or index, such as ["phase"] or [2].')
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return tuple(map(int, np.flatnonzero(items)))
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def read_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(set(names)) != len(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`names` must be distinct strings, but is {names}.")
    return names


def factor_cov(cov: Any, exclude: PyTree) -> jax.Array:
    """The lower Cholesky factor, NaN if there is none. Excluded points are marginalised out."""
    cov = jnp.asarray(cov) * 1.0
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"`cov` must be a square matrix, but has shape {cov.shape}. For a diagonal, use `sigma`."
        )
    left_out = [leaf.ravel() for leaf in jax.tree.leaves(exclude)]
    if [leaf.shape for leaf in left_out] == [(len(cov),)]:
        cov = jnp.where(left_out[0] | left_out[0][:, None], jnp.eye(len(cov)), cov)
    scale = jnp.sqrt(jnp.abs(jnp.diag(cov)))
    symmetric = (jnp.abs(cov - cov.conj().T) <= 1e-5 * scale * scale[:, None]).all()
    factor = singly(jnp.linalg.cholesky)(cov)
    # A singular matrix can slip through on rounding, with a pivot that is all noise.
    solid = (jnp.abs(jnp.diag(factor)) ** 2 > 4 * jnp.finfo(cov.dtype).eps * scale**2).all()
    return jnp.where(symmetric & solid, factor, jnp.nan)


def find_faults(
    data: PyTree, sigma: PyTree, cov_factor: Any, bounds: Any, exclude: PyTree, are_counts: bool
) -> jax.Array:
    def everywhere(test: Any, tree: PyTree, name: str) -> jax.Array:
        leaves = jax.tree.leaves(tree) if tree is None or data is None else like_data(name, tree, data)
        skipped = [False] * len(leaves)
        if exclude is not None and tree is not None:
            skipped = jax.tree.leaves(exclude) if data is not None else skipped
        return jnp.array([(test(x) | skip).all() for x, skip in zip(leaves, skipped, strict=True)]).all()

    status = flag(Fault.BAD_DATA, ~everywhere(jnp.isfinite, data, "data"))
    status |= flag(Fault.BAD_SIGMA, ~everywhere(lambda x: (x.real > 0) & jnp.isfinite(x), sigma, "sigma"))
    if are_counts:
        status |= flag(Fault.BAD_COUNTS, ~everywhere(lambda x: (x >= 0) & (x % 1 == 0), data, "data"))
    if cov_factor is not None:
        status |= flag(Fault.BAD_COV, ~jnp.isfinite(cov_factor).all())
    if bounds is not None:
        status |= flag(Fault.BAD_BOUNDS, ~jnp.array([(a < b).all() for a, b in _sides(*bounds)]).all())
    return status
