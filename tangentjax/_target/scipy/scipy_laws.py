"""SciPy's continuous distributions as priors that JAX can differentiate."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import is_traced, record, static
from tangentjax._target.priors import marginals
from tangentjax._target.priors.marginals import LINE, NUM_DRAWS, UNIT, Marginal, Shape
from tangentjax._target.scipy import tables
from tangentjax._target.scipy.tables import Table
from tangentjax._target.space.layout import array_module

_FARTHEST = 600.0  # on the line, within which exp neither overflows nor underflows
_NEAREST = 4e-10  # to an end of the support, over its size, at which a distance from it is good to 1e-6
_KNOTS, _DENSE_KNOTS, _QUANTILES = 129, 16_385, 4096  # of a table's first cells, in three attempts
_FOUND_MASS, _ENOUGH_MASS = 1e-5, 1e-3  # that a table may miss: at once, and after all attempts
_FARTHEST_QUANTILE = 30.0  # from the mode, for the moments of a law so vague that most of it overflows
_ONE_DEVIATION = np.array([math.erfc(-z / 2**0.5) / 2 for z in (-1, 0, 1)])


@record
class Standard:
    """loc + scale y, where y has a law with a closed form here."""

    loc: Any
    scale: Any
    numbers: tuple[Any, ...]
    kind: str = static()

    def marginal(self, shape: Shape) -> Marginal:
        if self.kind == "norm":
            return marginals.normal(self.loc, self.scale, shape)
        return marginals.shifted(_FORMS[self.kind](shape, *self.numbers), self.loc, self.scale, shape)


def _exponential_of(first: Marginal, support: tuple[Any, Any]) -> Marginal:
    return marginals.then(first, jnp.exp, jnp.log, lambda x: x, support)


def _truncated_normal(shape: Shape, low: Any, high: Any, log_peak: Any, centre: Any, spread: Any) -> Marginal:
    line = marginals.straight(low, high, 1.0, shape)
    line = line._replace(
        moments=lambda: (line.inverse(centre), line.inverse(centre + spread) - line.inverse(centre))
    )
    return marginals.with_density(line, lambda y: log_peak - y**2 / 2)


def _von_mises(shape: Shape, kappa: Any) -> Marginal:
    circle = marginals.uniform(-math.pi, math.pi, shape)._replace(
        is_circular=True, moments=lambda: (0.5, (12 + 4 * math.pi**2 * kappa) ** -0.5)
    )
    return marginals.with_density(
        circle, lambda y: kappa * (jnp.cos(y) - 1) - jnp.log(2 * math.pi * jax.scipy.special.i0e(kappa))
    )


_FORMS: dict[str, Any] = {
    "uniform": lambda shape: marginals.uniform(0.0, 1.0, shape),
    "lognorm": lambda shape, s: _exponential_of(marginals.normal(0.0, s, shape), (0.0, np.inf)),
    "loguniform": lambda shape, a, b: _exponential_of(
        marginals.uniform(jnp.log(a), jnp.log(b), shape), (a, b)
    ),
    "truncnorm": _truncated_normal,
    "vonmises": _von_mises,
}


@record
class Tabulated:
    """Any other scalar law: an exact map to the line, and its log density there from a table."""

    loc: Any
    scale: Any
    ends: tuple[Any, Any]  # of the support; of a law on the whole line, its median and width
    centre: Any
    spread: Any
    table: Table
    draws: Any
    closed: tuple[bool, bool] = static()  # whether each end is finite

    def marginal(self, shape: Shape) -> Marginal:
        chart = _to_support(self.closed, *self.ends, shape)._replace(
            log_density=lambda z: self.table.log_density(z).sum(),
            moments=lambda: (self.centre, self.spread),
            draws=lambda: jnp.moveaxis(
                jnp.broadcast_to(jnp.moveaxis(self.draws, 0, -1), (*shape, NUM_DRAWS)), -1, 0
            ),
        )
        return marginals.shifted(chart, self.loc, self.scale, shape)


def _maps(xp: Any, closed: tuple[bool, bool], low: Any, high: Any) -> tuple[Any, Any, Any]:
    """From the line to the support, back, and the log slope, each entry by entry."""
    if all(closed):
        return (
            lambda z: low + (high - low) * xp.exp(-xp.logaddexp(0, -z)),
            lambda x: xp.log(x - low) - xp.log(high - x),
            lambda z: xp.log(high - low) - xp.logaddexp(0, z) - xp.logaddexp(0, -z),
        )
    if closed[0]:
        return lambda z: low + xp.exp(z), lambda x: xp.log(x - low), lambda z: z
    if closed[1]:
        return lambda z: high - xp.exp(-z), lambda x: -xp.log(high - x), lambda z: -z
    return (
        lambda z: low + high * xp.sinh(z),
        lambda x: xp.arcsinh((x - low) / high),
        lambda z: xp.log(high / 2) + xp.logaddexp(z, -z),
    )


def _to_support(closed: tuple[bool, bool], low: Any, high: Any, shape: Shape) -> Marginal:
    forward, inverse, log_slope = _maps(jnp, closed, low, high)
    support = (low, high) if any(closed) else LINE

    def inside(z: jax.Array) -> jax.Array:
        """A value that rounded onto an end would have no way back, and often no likelihood."""
        gaps = (
            jnp.maximum(jnp.finfo(z.dtype).eps * jnp.abs(end), jnp.finfo(z.dtype).tiny) for end in support
        )
        lowest, highest = (
            jax.lax.stop_gradient(end + inward * gap) if is_closed else None
            for end, gap, inward, is_closed in zip(support, gaps, (1, -1), closed, strict=True)
        )
        return jnp.clip(forward(z), lowest, highest)

    return Marginal(shape, inside, inverse, lambda z: log_slope(z).sum(), None, lambda: UNIT, support=support)


def _tabulate(name: str, law: Any, loc: Any = 0.0, scale: Any = 1.0) -> Tabulated:
    low, high = np.broadcast_arrays(*(np.asarray(end, float) for end in law.support()))
    closed = bool(np.isfinite(low).all()), bool(np.isfinite(high).all())
    if closed != (np.isfinite(low).any(), np.isfinite(high).any()):
        raise ValueError(f"The entries of {name} have supports of different kinds. Give each its own entry.")
    quantile = getattr(law, "ppf", None) or law.icdf
    with np.errstate(all="ignore"):
        usual = np.stack([quantile(q) for q in _ONE_DEVIATION])
        if not any(closed):
            low, high = usual[1], (usual[2] - usual[0]) / 2
        forward, inverse, log_slope = _maps(np, closed, low, high)
        reach = _resolved_range(closed, low, high)
        below, centre, above = np.clip(inverse(usual), *reach)

        def about(middle: Any, width: Any, count: int) -> np.ndarray:
            steps = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(2 * _FARTHEST))
            return middle + np.multiply.outer(steps, width + 0 * centre)

        def attempts() -> Iterator[list[np.ndarray]]:
            """A narrow component shows as missing mass. Quantiles come last, since they can be very slow."""
            knots = [np.stack(reach), about(0.0, 1.0, _KNOTS), about(centre, (above - below) / 2, 2 * _KNOTS)]
            yield knots
            yield [*knots, about(centre, (above - below) / 2, _DENSE_KNOTS)]
            levels = np.arange(1, _QUANTILES).reshape(-1, *[1] * centre.ndim) / _QUANTILES
            yield [*knots, np.nan_to_num(inverse(quantile(levels)))]

        for knots in attempts():
            table, masses = tables.tabulate(
                lambda z: law.logpdf(forward(z)) + log_slope(z), np.clip(np.concatenate(knots), *reach)
            )
            if (missed := np.abs(masses.sum(0) - 1).max()) < _FOUND_MASS:
                break
    if not missed < _ENOUGH_MASS:
        raise ValueError(
            f"{name} has a density that integrates to {masses.sum(0).round(4)}, as far as can be seen. "
            "Normalise it, or give the law as a NumPyro distribution."
        )
    mode = np.take_along_axis(table.starts, np.nanargmax(table.cubics[..., 3], 0)[None], 0)[0]
    below, centre, above = np.clip(
        [below, centre, above], mode - _FARTHEST_QUANTILE, mode + _FARTHEST_QUANTILE
    )
    draws = tables.quantiles(table, masses, (np.arange(NUM_DRAWS) + 0.5) / NUM_DRAWS)
    return Tabulated(
        loc, scale, (low, high), centre, np.maximum(above - below, above == below) / 2, table, draws, closed
    )


def _resolved_range(closed: tuple[bool, bool], low: Any, high: Any) -> list[np.ndarray]:
    """Of the line, within which a value does not round onto an end of the support."""
    ends = np.array([low, high]) * np.reshape(closed, (2,) + (1,) * np.ndim(low))
    gaps = np.maximum(_NEAREST * np.abs(np.nan_to_num(ends)), np.finfo(float).tiny)
    depths = np.minimum(-np.log(gaps / (high - low if all(closed) else 1)), _FARTHEST)
    return [-depths[0], depths[1]]


@record
class CorrelatedNormal:
    mean: Any
    factor: Any

    def marginal(self, shape: Shape) -> Marginal:
        return marginals.correlated_normal(self.mean, self.factor, shape)


@record
class Dirichlet:
    """In Aitchison's (1982) log ratios to the last share."""

    concentration: Any
    log_beta: Any
    centre: Any
    spread: Any

    def marginal(self, shape: Shape) -> Marginal:
        def log_shares(z: jax.Array) -> jax.Array:
            return jax.nn.log_softmax(jnp.append(z, 0))

        def inverse(x: jax.Array) -> jax.Array:
            return jnp.where(jnp.abs(x.sum() - 1) < 1e-5, jnp.log(x[:-1]) - jnp.log(x[-1]), jnp.nan)

        return Marginal(
            (shape[0] - 1,),
            lambda z: jnp.exp(log_shares(z)),
            inverse,
            lambda z: log_shares(z).sum(),
            lambda z: (self.concentration * log_shares(z)).sum() - self.log_beta,
            lambda: (self.centre, self.spread),
            support=UNIT,
        )


def is_scipy(node: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(node).__mro__)


def read(name: str, law: Any) -> tuple[Any, Shape]:
    """A record with a `marginal`, and the shape of its parameter. `name` is for errors."""
    kinds = {kind.__name__ for each in (law, getattr(law, "dist", None)) for kind in type(each).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        raise ValueError(
            f"{name} is discrete, but parameters must be continuous. Sum over it in the likelihood."
        )
    if "multivariate_normal_frozen" in kinds:
        return CorrelatedNormal(law.mean, np.linalg.cholesky(law.cov)), law.mean.shape
    if "dirichlet_frozen" in kinds:
        from scipy import special  # slow to import, and loaded by now

        a = np.asarray(law.alpha, float)
        mean, variance = special.digamma(a), special.polygamma(1, a)
        log_beta = special.gammaln(a).sum() - special.gammaln(a.sum())
        return Dirichlet(a, log_beta, mean[:-1] - mean[-1], np.sqrt(variance[:-1] + variance[-1])), a.shape
    if "rv_frozen" in kinds:
        return _read_frozen(name, law)
    if not hasattr(law, "support") or getattr(law, "shapes", None) or law is _catalogued(law):
        raise TypeError(
            f"{name} is a {type(law).__name__}. Of SciPy's distributions, give a frozen scalar one such as "
            "norm(0, 1), a multivariate_normal or a dirichlet. NumPyro's cover the rest."
        )
    table = _tabulate(name, law)
    return table, np.shape(table.centre)


def _catalogued(law: Any) -> Any:
    from scipy import stats  # slow to import, and loaded by now

    return getattr(stats, str(getattr(law, "name", "")), None)


def _read_frozen(name: str, law: Any) -> tuple[Any, Shape]:
    family = law.dist
    order = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(order, law.args, strict=False)) | law.kwds
    *numbers, loc, scale = (array_module(given[key]).asarray(given[key], float) for key in order)
    shape = np.broadcast_shapes(*(x.shape for x in (*numbers, loc, scale)))
    if not is_traced((loc, scale)) and not np.isfinite(law.median()).all():
        raise ValueError(f"{name} has invalid parameters: {given}. Check them against SciPy's {family.name}.")
    kind = family.name if type(family) is type(_catalogued(family)) else None
    kind = "loguniform" if kind == "reciprocal" else kind
    if kind == "truncnorm":
        standard = family(*numbers)
        below, median, above = (standard.ppf(q) for q in _ONE_DEVIATION)
        numbers += [standard.logpdf(median) + median**2 / 2, median, (above - below) / 2]
    if kind == "norm" or kind in _FORMS:
        return Standard(loc, scale, tuple(numbers), kind), shape
    return _tabulate(name, family(*numbers), loc, scale), shape
