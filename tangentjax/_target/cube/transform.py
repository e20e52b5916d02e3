"""Reads a nested sampler's prior transform, by trying it on points of the cube."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, special

from tangentjax._core import checks
from tangentjax._core.trees import is_traced
from tangentjax._target import validation
from tangentjax._target.blackbox import BlackBox
from tangentjax._target.cube.law import REACH, CubeLaw, Splines
from tangentjax._tracing.flow import constant_indices
from tangentjax._tracing.function import Function
from tangentjax._tracing.program import Program, vector

Rows = Callable[[np.ndarray], np.ndarray]  # the map, of each row

_BASES, _TRIALS, _CELLS = 8, 256, 2048
_NEAR_AN_END = np.array([1e-6, 1e-4, 1e-2])
_STEEPENING = 2.0  # of the map over those last steps, beyond which an end is not smooth
_TABLE_ERROR = 1e-5  # as a share of an axis


class PriorTransform:
    """A prior as dynesty, UltraNest and MultiNest take it: a map from the unit cube. Pass it as `prior=`.

    Args:
        function: From `size` numbers in (0, 1) to an array of as many parameters, in NumPy or JAX. It may
            change its argument in place, and may take MultiNest's `(cube, ndim, nparams)`.
        size: The number of parameters.
        names: In place of `size`, a name for each. The parameters are still one array.
    """

    def __init__(
        self, function: Callable[..., Any], size: int | None = None, *, names: Sequence[str] | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"PriorTransform takes a function of the unit cube, not {type(function).__name__}."
            )
        self.function, self.names = function, validation.read_names(names)
        if size is None and self.names is None:
            raise ValueError("PriorTransform needs the number of parameters. Give `size` or `names`.")
        self.size = len(self.names or ()) if size is None else checks.count("size", size)
        if self.names is not None and len(self.names) != self.size:
            raise ValueError(
                f"`names` has {len(self.names)} entries, but `size` is {size}. Give one of them."
            )
        self._law = _read(function, self.size)

    def __repr__(self) -> str:
        return f"PriorTransform({getattr(self.function, '__name__', self.function)}, size={self.size})"


def _wrong_size(size: int, symptom: str) -> ValueError:
    return ValueError(
        f"The prior transform has the size {size}, but its function {symptom}. Set `size`, or the number of "
        "`names`, to the number of parameters that it maps. Leave out fixed ones, and add derived ones later "
        "with `posterior.derive`."
    )


class _OnHost:
    def __init__(self, function: Callable[..., Any], size: int) -> None:
        self.function, self.size = function, size
        arguments = inspect.signature(function).parameters.values() if inspect.isroutine(function) else ()
        needed = [x for x in arguments if x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD]
        self.sizes = (size, size) if len(needed) == 3 else ()

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        cube = np.array(unit, float)
        with np.errstate(all="ignore"):
            result = self.function(cube, *self.sizes)
        _refuse_dict(result)
        return np.ravel(np.asarray(cube if result is None else result, float))

    def rows(self, units: np.ndarray) -> np.ndarray:
        return np.stack([self(unit) for unit in units])


def _refuse_dict(result: Any) -> None:
    if isinstance(result, dict):
        raise TypeError(
            "The prior transform returns a dict. Return an array, and name its entries by `names`."
        )


def _read(function: Callable[..., Any], size: int) -> CubeLaw:
    held = Function.hold(function)
    try:
        program = Program.trace(lambda held, unit: jnp.asarray(held(unit)).ravel(), held, vector(size))
    except Exception:  # NumPy's code, or a fault that shows again below
        return _read_foreign(_OnHost(function, size), size)
    for shape, length, index in constant_indices(program):
        if shape == (size,) and not -length <= index < length:
            raise _wrong_size(size, f"reads entry {index}")
    if program.shapes.size != size:
        raise _wrong_size(size, f"returns {program.shapes.size} numbers")
    if is_traced(program):
        return CubeLaw(held, (np.full(size, -np.inf), np.full(size, np.inf)), (True,) * size)

    def rows(units: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(jax.vmap(lambda unit: jnp.asarray(function(unit)).ravel())(units), float)

    return CubeLaw(held, *_survey(rows, size)[:2])


def _read_foreign(function: _OnHost, size: int) -> CubeLaw:
    try:
        first = function(np.full(size, 0.5))
    except (IndexError, ValueError) as error:
        raise _wrong_size(size, f"raised {error!r} on that many numbers") from error
    if first.size != size:
        raise _wrong_size(size, f"returns {first.size} numbers")
    support, is_normal, follows = _survey(function.rows, size)
    if (follows.sum(1) == 1).all() and (splines := _tabulated(function.rows, is_normal, follows.argmax(1))):
        return CubeLaw(splines, support, is_normal)
    return CubeLaw(Function.hold(BlackBox(function, np.zeros(size))), support, is_normal, is_foreign=True)


def _along_each_axis(rows: Rows, bases: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(base, axis, output): the map with that axis of the base moved to its place."""
    size = bases.shape[1]
    moved = np.where(np.eye(size, dtype=bool), places[:, None], bases[:, None])
    return rows(moved.reshape(-1, size)).reshape(-1, size, size)


def _survey(rows: Rows, size: int) -> tuple[tuple[np.ndarray, np.ndarray], tuple[bool, ...], np.ndarray]:
    """The support, which axes need normal coordinates, and which axes each output follows."""
    rng = np.random.default_rng(0)
    units, places = rng.uniform(0.01, 0.99, (2, _BASES, size))
    values, trials = rows(units), rows(rng.random((_TRIALS, size)))
    if not np.isfinite(trials).all():
        raise ValueError(
            "The prior transform gives NaN or infinity inside the unit cube. Map all of the cube to valid "
            "parameters, and put any constraint in `log_prior`."
        )
    if not np.array_equal(rows(units), values):
        raise _wrong_size(size, "gives two answers at one point, as it does if it leaves an entry unset")
    follows = (_along_each_axis(rows, units, places) != values[:, None]).any(0).T
    if not follows.any(0).all():
        raise _wrong_size(size, f"ignores entry {follows.any(0).argmin()} of the cube")
    if not (moves := (_along_each_axis(rows, units, units + 1e-4) != values[:, None]).any((0, 1))).all():
        raise ValueError(
            f"Entry {moves.argmin()} of what the prior transform returns is fixed or discrete, but "
            "parameters must be continuous. Leave it out, or sum over it in the likelihood."
        )
    is_normal = np.zeros(size, bool)
    for steps in (_NEAR_AN_END, 1 - _NEAR_AN_END):
        ends = _along_each_axis(rows, np.tile(units[0], (3, 1)), np.tile(steps[:, None], size))
        with np.errstate(invalid="ignore"):
            last, before = np.abs(np.diff(ends, axis=0) / np.diff(steps)[:, None, None])
        is_normal |= ~(last <= _STEEPENING * before).all(1)
    return _support(rows, trials, follows), tuple(is_normal.tolist()), follows


def _support(rows: Rows, trials: np.ndarray, follows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An output that rises or falls along one axis ends where that does. Any other is left open."""
    size = len(follows)
    line = rows(np.tile(np.linspace(1e-3, 1 - 1e-3, 64)[:, None], size))
    try:
        ends = rows(np.outer([0.0, 1.0], np.ones(size)))
    except (ValueError, ArithmeticError):  # as math.log does, on the rim that no sampler reaches
        ends = np.full((2, size), np.nan)
    rises, falls = (np.diff(line, axis=0) > 0).all(0), (np.diff(line, axis=0) < 0).all(0)
    low, high = np.where(rises, ends, ends[::-1])
    is_known = (follows.sum(1) == 1) & (rises | falls)
    return (
        np.where(is_known & (low <= trials.min(0)), low, -np.inf),
        np.where(is_known & (high >= trials.max(0)), high, np.inf),
    )


def _tabulated(rows: Rows, is_normal: tuple[bool, ...], axes: np.ndarray) -> Splines | None:
    """So that JAX can differentiate it, and a sample costs no call. None unless the table is faithful."""

    def at(shares: np.ndarray) -> np.ndarray:
        return rows(np.where(is_normal, special.ndtr(REACH * (2 * shares - 1)), shares))

    if len(set(axes)) < len(axes):
        return None
    knots = np.arange(_CELLS + 1)
    values = at(np.tile(knots[:, None] / _CELLS, len(axes)))
    if not np.isfinite(values).all():
        return None
    spline = interpolate.CubicSpline(knots, values)
    shares = np.random.default_rng(1).uniform(0.15, 0.85, (_TRIALS, len(axes)))
    shares = np.where(is_normal, shares, (shares - 0.15) / 0.7)
    places, own = _CELLS * shares[:, axes], np.arange(len(axes))
    found, slopes = (spline(places, order)[:, own, own] for order in (0, 1))
    is_close = np.abs(found - at(shares)) <= _TABLE_ERROR * _CELLS * np.abs(slopes)
    # A jump makes the spline ring. Towards an end, the map itself may stand still in float64.
    rises = spline(np.arange(0, _CELLS, 0.5), 1) * np.sign(values[-1] - values[0])
    is_steady = rises >= -1e-9 * np.abs(np.diff(values[[_CELLS // 4, -_CELLS // 4]], axis=0))
    return (
        Splines(np.moveaxis(spline.c, 0, -1), tuple(axes.tolist()))
        if is_close.all() and is_steady.all()
        else None
    )
