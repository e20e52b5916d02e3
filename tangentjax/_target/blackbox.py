"""A model in foreign code, which JAX can call but not differentiate."""

import contextlib
import dataclasses
import time
import traceback
from collections.abc import Callable, Collection, Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core import checks, foreign
from tangentjax._core.trees import PyTree
from tangentjax._target import pools, quantities
from tangentjax._target.space.parameters import IN_A_PART
from tangentjax._tracing.fingerprint import ByIdentity, hashable


class BlackBox:
    """Makes an `alpha` or a log likelihood from a function that is not JAX: NumPy, SciPy or compiled code.

    Its derivatives, where a run needs them, are taken by finite differences within the bounds.

    Args:
        function: Gets the parameters as NumPy arrays, one point at a time. Where the model is undefined it
            may return one NaN.
        like: Has the structure and shapes of what `function` returns; the data will do. One number if left
            out, as for a log likelihood.
        pool: Anything with a `map`, through which each batch of points is sent: a pool of multiprocessing
            or MPI, an executor of `concurrent.futures`, or a Dask client. It must be able to pickle
            `function`.
        workers: How many calls the pool runs at once. If left out, what the pool tells, or else 32.
    """

    __slots__ = ("_function", "_pool", "_shapes", "_units", "_workers")

    def __init__(
        self,
        function: Callable[[Any], Any],
        like: PyTree = None,
        *,
        pool: Any = None,
        workers: int | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"BlackBox wraps a function, not {type(function).__name__}.")
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"`pool` must have a `map`, as multiprocessing.Pool(4) does, but is {pool!r}.")
        if pool is None and checks.count_or_none("workers", workers) not in (None, 1):
            raise ValueError("`workers` is the width of a pool, and starts none. Give `pool` too.")
        self._workers = checks.count_or_none("workers", workers)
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
        batch = Batch(self, shapes, jax.tree.leaves(parameters)[0].ndim)
        return jax.pure_callback(batch, shapes, parameters, vmap_method="broadcast_all")


class Batch:
    """One callback for all the points of any nest of `vmap`. Equal ones share compiled code."""

    is_foreign = True

    def __init__(self, box: BlackBox, shapes: PyTree, rank: int) -> None:
        self._box, self._shapes = box, shapes
        self._rank = rank  # of the parameters' first leaf, without the batch's axes
        self.function = function = box._function
        # A bound method is a new object at each mention, while equal objects may hold different state.
        identity = ByIdentity(getattr(function, "__self__", function)), getattr(function, "__name__", None)
        outputs = tuple(jax.tree.leaves(shapes)), jax.tree.structure(shapes), repr(box._units)
        self._skips_repeats = IN_A_PART.get()
        self.pool, where = box._pool, (ByIdentity(box._pool), box._workers)
        self._key = (
            identity,
            hashable(getattr(function, "__func__", None)),
            where,
            outputs,
            self._skips_repeats,
        )

    @property
    def workers(self) -> int:
        return self._box._workers or pools.workers_of(self.pool)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Batch) and (self._key, self._rank) == (other._key, other._rank)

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
        alike: dict[Any, list[tuple[int, ...]]] = {}
        for index in places:
            point = b"".join(leaf[index].tobytes() for leaf in leaves) if self._skips_repeats else index
            alike.setdefault(point, []).append(index)
        tasks = [
            Task(
                self._box._function, jax.tree.unflatten(structure, [np.array(leaf[index]) for leaf in leaves])
            )
            for index, *_ in alike.values()
        ]
        for indices, outcome in zip(
            alike.values(), _answerers.get(self, Batch.outcomes)(self, tasks), strict=True
        ):
            for whole, part in zip(jax.tree.leaves(results), self._conform(outcome), strict=True):
                for index in indices:
                    whole[index] = part
        return results

    def outcomes(self, tasks: list["Task"]) -> Iterable["Outcome"]:
        if self.pool is None:
            return map(perform, tasks)
        # A pool's iterator is used up, or after a failure it would try to clean up once the pool has closed.
        return map(pools.result_of, list(self.pool.map(perform, tasks)))

    def _conform(self, outcome: "Outcome") -> list[np.ndarray]:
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


Answerer = Callable[[Batch, list["Task"]], Iterable["Outcome"]]
_answerers: dict[Batch, Answerer] = {}


def answered_by(batches: Collection[Batch], answerer: Answerer) -> contextlib.AbstractContextManager[None]:
    """In the place of their `outcomes`, on whichever thread JAX calls back."""
    return foreign.registered(_answerers, batches, answerer)


def _is_undefined(value: Any) -> bool:
    """Whether it is one NaN or infinity, which stands for a whole prediction."""
    return (
        isinstance(value, float | complex | np.inexact | np.ndarray | jax.Array)
        and np.ndim(value) == 0
        and not np.isfinite(np.asarray(value))
    )


@dataclasses.dataclass
class Task:
    function: Callable[[Any], Any]
    parameters: PyTree


@dataclasses.dataclass
class Outcome:
    value: Any = None
    failure: str | None = None
    seconds: float = 0.0


def perform(task: Task) -> Outcome:
    """A failure comes back as words, since some pools hang on an exception or cannot pickle it."""
    start = time.monotonic()
    try:
        value = task.function(jax.tree.map(np.copy, task.parameters))
        return Outcome(value, seconds=time.monotonic() - start)
    except Exception as error:
        where = jax.tree.map(np.ndarray.tolist, task.parameters)
        return Outcome(
            failure=f"{traceback.format_exc()}The BlackBox function raised {error!r} at the parameters "
            f"{where}. Where the model is undefined, return NaN."
        )
