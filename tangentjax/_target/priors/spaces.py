"""The working coordinates and the prior on them, from `bounds` or from `prior=`."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from tangentjax._core.trees import PyTree, float_dtype, is_traced
from tangentjax._target.model import Prior
from tangentjax._target.priors import marginals
from tangentjax._target.priors.forms import GaussianPrior, QuantilePrior
from tangentjax._target.priors.laws import Laws
from tangentjax._target.priors.marginals import NUM_DRAWS, Marginal
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout, array_module
from tangentjax._target.space.parameters import Parameters
from tangentjax._target.validation import Axis
from tangentjax._tracing.aside import Aside
from tangentjax._tracing.function import Function
from tangentjax._tracing.program import Program, vector

# A prior that keeps half of its mass in this share of a range is like a power law, and tame in the logarithm.
_CROWDED_SHARE = 0.02
# Unless, on a grid of this many logarithms, it is a peak whose central 80% spans less than this factor.
_GRID, _NARROW_FACTOR = 200, 3.0


class Space(NamedTuple):
    parameters: Parameters
    prior: Prior


def _one_number(log_prior: Any) -> jax.Array:
    value = jnp.asarray(log_prior, float_dtype())
    if value.size != 1:
        raise ValueError(f"`log_prior` must return one number, but returns shape {value.shape}. Sum it.")
    return value.reshape(())


def join(parts: Iterable[Any], shapes: Iterable[Sequence[int]]) -> Any:
    """One flat vector from parts that broadcast to their shapes."""
    parts = list(parts)
    xp = array_module(parts)
    flat = [xp.broadcast_to(xp.asarray(x), shape).ravel() for x, shape in zip(parts, shapes, strict=True)]
    return xp.concatenate(flat).astype(float_dtype())


def split(flat: Any, shapes: Sequence[Sequence[int]]) -> list[Any]:
    stops = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        flat[stop - math.prod(shape) : stop].reshape(shape) for shape, stop in zip(shapes, stops, strict=True)
    ]


def draws_of(parts: Sequence[Marginal]) -> jax.Array | None:
    """(NUM_DRAWS, size) in working coordinates, NaN for a law that offers none; None if none does."""
    if all(part.draws is None for part in parts):
        return None
    columns = [np.full((NUM_DRAWS, *p.shape), np.nan) if p.draws is None else p.draws() for p in parts]
    draws = jnp.concatenate([jnp.reshape(x, (NUM_DRAWS, -1)) for x in columns], 1).astype(float_dtype())
    # A law may give its draws in order, or the same ones for all its entries.
    order = np.random.default_rng(0).permuted(np.indices(draws.shape, np.int32)[0], axis=0)
    return jax.lax.stop_gradient(jnp.take_along_axis(draws, order, 0))


def refuse_empty(size: int) -> None:
    if not size:
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Leave at least one free.")


def refuse_open_circle(domain: Domain) -> None:
    ends = domain.lower, domain.upper
    if not is_traced(ends) and not np.isfinite(np.array(ends)[:, domain.wraps]).all():
        raise ValueError(
            "A `periodic` parameter needs finite `bounds`, or a `prior` on a finite range, that span one "
            "period. Give them."
        )


def from_laws(laws: Laws, layout: Layout, log_prior: Function | None, normalises: bool) -> Space:
    wraps = split(np.array(layout.periodic), laws.shapes)

    def parts_of(laws: Laws) -> list[Marginal]:
        parts = [law.marginal(shape) for law, shape in zip(laws.laws, laws.shapes, strict=True)]
        return [
            marginals.straightened(p) if w.any() and p.size else p for p, w in zip(parts, wraps, strict=True)
        ]

    found: list[Marginal] = []  # of which only the static fields outlive the trace

    def survey(laws: Laws) -> tuple[list[tuple[Any, ...]], Any]:
        found.extend(parts_of(laws))
        return [(*part.box, *part.moments(), *part.support) for part in found], draws_of(found)

    rows, draws = Program.trace(survey, laws).evaluate()
    columns = list(zip(*rows, strict=True))
    shapes = [part.shape for part in found]
    lower, upper, centre, spread = (join(column, shapes) for column in columns[:4])
    refuse_empty(len(lower))
    wraps = [w | part.is_circular for w, part in zip(wraps, found, strict=True)]
    layout = dataclasses.replace(layout, periodic=_flags(wraps, laws.shapes))
    user_domain = Domain(join(columns[4], laws.shapes), join(columns[5], laws.shapes), layout.periodic)
    refuse_open_circle(user_domain)
    own_wraps = [w if w.shape == part.shape else False for w, part in zip(wraps, found, strict=True)]
    domain, point = Domain(lower, upper, _flags(own_wraps, shapes)), vector(len(lower))

    def each(laws: Laws, theta: jax.Array) -> Iterable[tuple[Marginal, jax.Array]]:
        return zip(parts_of(laws), split(theta, shapes), strict=True)

    def inverse(laws: Laws, flat: jax.Array) -> jax.Array:
        values = zip(parts_of(laws), split(flat, laws.shapes), strict=True)
        return join((part.inverse(x) for part, x in values), shapes)

    def aside(program: Program) -> Program | Aside:
        """A solver that no sample needs must not make the model seem dear."""
        return Aside.of(program) if any(part.is_implicit for part in found) else program

    refuse_open_circle(domain)
    coordinates = Coordinates(
        user_domain,
        Program.trace(
            lambda laws, theta: join((p.forward(z) for p, z in each(laws, theta)), laws.shapes), laws, point
        ),
        aside(Program.trace(inverse, laws, vector(layout.size))),
        aside(
            Program.trace(lambda laws, theta: sum(p.log_slope(z) for p, z in each(laws, theta)), laws, point)
        ),
        tuple(np.flatnonzero(_flags([part.size == 0 for part in found], laws.shapes)).tolist()),
    )
    parameters = Parameters(coordinates, layout, len(lower), from_prior=True)
    given = None if log_prior is None else parameters.trace("log_prior", log_prior, _one_number)

    def log_density(held: tuple[Laws, Program | None], theta: jax.Array) -> jax.Array:
        laws, given = held
        terms = [part.log_density(z) for part, z in each(laws, theta) if part.log_density is not None]
        terms += [] if given is None else [given(theta)]
        return jnp.asarray(sum(terms), theta.dtype)

    is_flat = log_prior is None and all(part.log_density is None for part in found)
    function = None if is_flat else Program.trace(log_density, (laws, given), point)
    prior = Prior(
        domain,
        function,
        array_module(centre, spread).stack([centre, spread]),
        draws=draws,
        sizes=tuple(part.size for part in found),
    )
    if given is None or not (laws.are_proper and normalises):
        return Space(parameters, prior)
    alone = Program.trace(log_density, (laws, None), point)
    return Space(parameters, dataclasses.replace(prior, factors=(alone, given)))


def _flags(parts: Sequence[Any], shapes: Sequence[Sequence[int]]) -> tuple[bool, ...]:
    return tuple(join(parts, shapes).astype(bool).tolist())


def from_bounds(
    bounds: tuple[PyTree, PyTree], axes: np.ndarray, layout: Layout, log_prior: Function | None
) -> Space:
    """`axes` holds each parameter's kind of `Axis`."""
    box = Domain(*(layout.broadcast("bounds", side) for side in bounds), layout.periodic)  # type: ignore[call-arg]
    refuse_open_circle(box)
    free = np.flatnonzero(axes != Axis.FIXED)
    refuse_empty(len(free))
    same = Parameters(Coordinates(box), layout, layout.size)
    known = None if log_prior is None else log_prior.unwrap()
    if len(free) == layout.size and isinstance(known, GaussianPrior | QuantilePrior):
        return Space(same, _known_prior(same, box, log_prior))
    # Traced once, whichever coordinates follow.
    given = None if log_prior is None else same.trace("log_prior", log_prior, _one_number)
    logs = (axes == Axis.WIDE) & ~box.wraps & (given is not None)
    if given is not None and logs.any():
        logs = _like_power_laws(given, box, logs)
    unknown: Any = None if given is None else np.full((2, len(free)), np.nan, float_dtype())
    if len(free) == layout.size and not logs.any():
        return Space(same, Prior(box, given, unknown))

    xp, logs = array_module(box), logs[free]
    lower, upper = xp.where(logs, 0, box.lower[free]), xp.where(logs, 1, box.upper[free])
    domain = Domain(lower, upper, tuple(box.wraps[free].tolist()))
    coordinates = _partly_logarithmic(box, free, logs)

    def log_density(held: tuple[Program, Coordinates], theta: jax.Array) -> jax.Array:
        return held[0](held[1].to_user(theta)) + held[1].log_jacobian(theta)

    function = None if given is None else Program.trace(log_density, (given, coordinates), vector(len(free)))
    return Space(Parameters(coordinates, layout, len(free)), Prior(domain, function, unknown))


def _partly_logarithmic(box: Domain, free: np.ndarray, logs: np.ndarray) -> Coordinates:
    """The free parameters as they are, but that each of `logs` goes by its logarithm to the unit range."""
    bent, size = free[logs], len(box.periodic)

    def part(box: Domain) -> Marginal:
        low, high = box.lower[bent], box.upper[bent]
        line = marginals.uniform(jnp.log(low), jnp.log(high), bent.shape)
        return marginals.then(line, jnp.exp, jnp.log, lambda x: x, (low, high))

    def forward(box: Domain, theta: jax.Array) -> jax.Array:
        return box.lower.at[free].set(theta).at[bent].set(part(box).forward(theta[logs]))

    def inverse(box: Domain, flat: jax.Array) -> jax.Array:
        inside = (flat[bent] >= box.lower[bent]) & (flat[bent] <= box.upper[bent])
        unit = marginals.kept_within(part(box).inverse(flat[bent]), 0, 1)
        return flat[free].at[np.flatnonzero(logs)].set(jnp.where(inside, unit, jnp.nan))

    return Coordinates(
        box,
        Program.trace(forward, box, vector(len(free))),
        Program.trace(inverse, box, vector(size)),
        Program.trace(lambda box, theta: part(box).log_slope(theta[logs]), box, vector(len(free))),
        tuple(np.setdiff1d(np.arange(size), free).tolist()),
    )


def _like_power_laws(log_prior: Program, box: Domain, wide: np.ndarray) -> np.ndarray:
    """Of the wide axes, those along which the prior crowds towards zero. All, if it cannot be evaluated."""
    if is_traced((log_prior, box)):
        return wide
    axes, (lower, upper) = np.flatnonzero(wide), (np.asarray(side, float) for side in (box.lower, box.upper))
    grids = np.geomspace(lower[axes], upper[axes], 2 * _GRID + 1, axis=1)[:, 1::2]
    points = np.tile(inner_point(lower, upper), (len(axes), _GRID, 1))
    points[np.arange(len(axes)), :, axes] = grids
    points = points.reshape(-1, len(lower)).astype(float_dtype())
    values = Program.trace(lambda f, x: jax.vmap(f)(x), log_prior, points).evaluate(points)
    chosen = wide.copy()
    for axis, grid, row in zip(axes, grids, values.reshape(grids.shape), strict=True):
        seen = np.isfinite(row)
        if seen.any():
            log_mass = np.where(seen, row + np.log(grid), -np.inf)
            below = np.cumsum(np.exp(log_mass - log_mass.max()))
            low, median, high = grid[np.searchsorted(below, below[-1] * np.array([0.1, 0.5, 0.9]))]
            # A steep power law is narrow too, but sits on the lower bound.
            is_peak = high < _NARROW_FACTOR * low and low > _NARROW_FACTOR * lower[axis]
            chosen[axis] = median < _CROWDED_SHARE * upper[axis] and not is_peak
    return chosen


def inner_point(lower: Any, upper: Any) -> Any:
    """The middle of each finite range, a unit inside the one end of an open one, or else zero."""
    xp = array_module(lower, upper)
    has_low, has_high = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_low, lower, 0), xp.where(has_high, upper, 0)
    return xp.where(has_low & has_high, low + (high - low) / 2, low + high + has_low - 1.0 * has_high)


def _known_prior(parameters: Parameters, box: Domain, held: Any) -> Prior:
    """A `GaussianPrior` or a `QuantilePrior`, with the parts of it that `Projection` uses."""
    layout, point, function = (
        parameters.layout,
        vector(parameters.size),
        parameters.trace("log_prior", held, _one_number),
    )
    rows = cube = None
    if isinstance(held.unwrap(), GaussianPrior):
        rows = Program.trace(
            lambda held, theta: held.unwrap()._whiten(layout.unflatten(theta))[0], held, point
        )
        centre, spread = held.unwrap()._moments(layout)
    else:
        cube = (
            Program.trace(lambda held, unit: held.unwrap()._from_cube(layout, unit), held, point),
            Program.trace(lambda held, theta: held.unwrap()._to_cube(layout, theta), held, point),
        )
        levels = Program.trace(
            lambda f: [f(jnp.full(layout.size, ndtr(z))) for z in (-1.0, 0.0, 1.0)], cube[0]
        )
        below, centre, above = levels.evaluate()
        spread = abs(above - below) / 2
    xp = array_module(centre, spread, box)
    moments = xp.stack([xp.clip(centre, box.lower, box.upper), xp.minimum(spread, box.width / 12**0.5)])
    return Prior(box, function, moments.astype(float_dtype()), rows, cube)
