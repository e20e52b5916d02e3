"""A model in foreign code, which JAX can call but not differentiate."""

import dataclasses
import traceback
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core import foreign
from tangentjax._core.trees import PyTree
from tangentjax._target import quantities
from tangentjax._tracing.fingerprint import ByIdentity, hashable


class BlackBox:
    """Makes an `alpha` or a log likelihood from a function that is not JAX: NumPy, SciPy or compiled code.

    Its derivatives are taken by finite differences, within the bounds.

    Args:
        function: Gets the parameters as NumPy arrays, one point at a time. Where the model is undefined it
            may return one NaN.
        like: Has the structure and shapes of what `function` returns; the data will do. One number if left
            out, as for a log likelihood.
        pool: Anything with a `map`, through which each batch of points is sent: a pool of multiprocessing
            or MPI, an executor of `concurrent.futures`, or a Dask client. It must be able to pickle
            `function`.
    """

    __slots__ = ("_function", "_pool", "_shapes", "_units")

    def __init__(self, function: Callable[[Any], Any], like: PyTree = None, *, pool: Any = None) -> None:
        if not callable(function):
            raise TypeError(f"BlackBox wraps a function, not {type(function).__name__}.")
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"`pool` must have a `map`, as multiprocessing.Pool(4) does, but is {pool!r}.")
        like = quantities.read("like", 0.0 if like is None else like)
        self._function, self._pool, self._units = function, pool, like.units
        self._shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, np.complex64 if np.iscomplexobj(x) else np.float32),
            like.values,
        )

    def __call__(self, parameters: PyTree) -> PyTree:
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(
                x.shape, jnp.result_type(complex if x.dtype.kind == "c" else float)
            ),
            self._shapes,
        )
        parameters = jax.tree.map(jnp.asarray, parameters)
        batch = _Batch(self, shapes, jax.tree.leaves(parameters)[0].ndim)
        return jax.pure_callback(batch, shapes, parameters, vmap_method="broadcast_all")


class _Batch:
    """One callback for all the points of any nest of `vmap`. Equal ones share compiled code."""

    is_foreign = True

    def __init__(self, box: BlackBox, shapes: PyTree, rank: int) -> None:
        self._box, self._shapes = box, shapes
        self._rank = rank  # of the parameters' first leaf, without the batch's axes
        self.function = function = box._function
        # A bound method is a new object at each mention, while equal objects may hold different state.
        identity = ByIdentity(getattr(function, "__self__", function)), getattr(function, "__name__", None)
        outputs = tuple(jax.tree.leaves(shapes)), jax.tree.structure(shapes), repr(box._units)
        self._key = identity, hashable(getattr(function, "__func__", None)), ByIdentity(box._pool), outputs

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Batch) and (self._key, self._rank) == (other._key, other._rank)

    def __call__(self, parameters: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, parameters))
        axes = leaves[0].shape[: leaves[0].ndim - self._rank]

        def undefined() -> PyTree:
            return jax.tree.map(lambda x: np.full(axes + x.shape, np.nan, x.dtype), self._shapes)

        return foreign.request(self, lambda: self._filled(undefined(), leaves, structure, axes), undefined)

    def _filled(
        self, results: PyTree, leaves: list[np.ndarray], structure: Any, axes: tuple[int, ...]
    ) -> PyTree:
        # A row of NaN pads a batch, and is never sent.
        places = [index for index in np.ndindex(axes) if not any(np.isnan(x[index]).any() for x in leaves)]
        tasks = [
            _Task(
                self._box._function, jax.tree.unflatten(structure, [np.array(leaf[index]) for leaf in leaves])
            )
            for index in places
        ]
        # A pool's iterator is used up, or after a failure it would try to clean up once the pool has closed.
        outcomes = (
            map(_perform, tasks) if self._box._pool is None else list(self._box._pool.map(_perform, tasks))
        )
        for index, outcome in zip(places, outcomes, strict=True):
            if hasattr(outcome, "result"):  # a Dask client's `map` gives futures
                outcome = outcome.result()
            for whole, part in zip(jax.tree.leaves(results), self._conform(outcome), strict=True):
                whole[index] = part
        return results

    def _conform(self, outcome: "_Outcome") -> list[np.ndarray]:
        if outcome.failure is not None:
            raise RuntimeError(outcome.failure)
        shapes, structure = jax.tree.flatten(self._shapes)
        if _is_undefined(outcome.value):
            return [np.full(shape.shape, outcome.value) for shape in shapes]
        values = cast(Any, structure).flatten_up_to(outcome.value)
        for index, (shape, unit) in enumerate(zip(shapes, self._box._units, strict=True)):
            values[index] = value = quantities.as_prediction(values[index], unit)
            if value.shape != shape.shape and not (shape.shape == () and value.size == 1):
                raise ValueError(
                    f"The BlackBox function returned shape {value.shape}, but `like` has shape "
                    f"{shape.shape}. Make them agree."
                )
        return [value.reshape(shape.shape) for value, shape in zip(values, shapes, strict=True)]


def _is_undefined(value: Any) -> bool:
    """Whether it is one NaN or infinity, which stands for a whole prediction."""
    return (
        isinstance(value, float | complex | np.inexact | np.ndarray | jax.Array)
        and np.ndim(value) == 0
        and not np.isfinite(np.asarray(value))
    )


@dataclasses.dataclass
class _Task:
    function: Callable[[Any], Any]
    parameters: PyTree


@dataclasses.dataclass
class _Outcome:
    value: Any = None
    failure: str | None = None


def _perform(task: _Task) -> _Outcome:
    """A failure comes back as words, since some pools hang on an exception or cannot pickle it."""
    try:
        return _Outcome(task.function(jax.tree.map(np.copy, task.parameters)))
    except Exception as error:
        where = jax.tree.map(np.ndarray.tolist, task.parameters)
        return _Outcome(
            failure=f"{traceback.format_exc()}The BlackBox function raised {error!r} at the parameters "
            f"{where}. Where the model is undefined, return NaN."
        )
