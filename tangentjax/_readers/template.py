"""What a target shows of its parameters before it has seen a chain."""

from typing import Any, NamedTuple

import jax
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype, is_traced
from tangentjax._target.space.layout import array_module, named_leaves
from tangentjax._target.starts import example_of
from tangentjax._target.target import Target, bind, known_layout
from tangentjax._target.validation import sides_of

Shape = tuple[int, ...]


def blank(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_dtype())


class Implied(NamedTuple):
    """The entries of one leaf that a chain need not hold, since they are fixed or deterministic."""

    where: np.ndarray
    values: Any  # zero if deterministic, since those are computed anew


class Template(NamedTuple):
    tree: PyTree  # None if the target shows nothing
    is_exact: bool  # if not, a scalar leaf is one bound, which may stand for an array
    implied: dict[str, Implied]  # by path

    @property
    def may_be_one_array(self) -> bool:
        return list(named_leaves(self.tree)) in ([], [""])


def template_of(target: Target) -> Template:
    if (layout := known_layout(target)) is not None:
        coordinates = bind(target, layout).coordinates
        where, lower = np.isin(np.arange(layout.size), coordinates.derived), coordinates.user_domain.lower
        values = array_module(lower).nan_to_num(array_module(lower).asarray(lower), neginf=0)
        masks, constants = (named_leaves(layout.unflatten(flat)) for flat in (where, values))
        implied = {path: Implied(masks[path], constants[path]) for path in layout.paths}
        return Template(layout.unflatten(np.zeros(layout.size)), True, implied)
    tree = example_of(target._bounds, target._names, None)
    if target._names is not None and getattr(tree, "size", None) != len(target._names):
        tree = np.zeros(len(target._names))
    sides = {} if target._bounds is None or is_traced(target._bounds) else sides_of(*target._bounds)
    implied = {
        path: Implied(*np.broadcast_arrays(np.asarray(lower) == np.asarray(upper), lower))
        for path, (lower, upper) in sides.items()
    }
    is_silent = getattr(tree, "shape", None) == ()
    return Template(None if is_silent else tree, target._names is not None, implied)
