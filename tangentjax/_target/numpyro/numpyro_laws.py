"""NumPyro's continuous distributions as priors. This is imported only once the user has imported NumPyro."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln
from numpyro.distributions import constraints, transforms

from tangentjax._core.trees import record
from tangentjax._target.priors import marginals
from tangentjax._target.priors.marginals import LINE, NUM_DRAWS, UNIT, Marginal, Shape
from tangentjax._tracing.function import Function

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_QUARTILE_GAP = 1.349  # of a normal law, in deviations
_WIDEST_SPREAD = 3.0  # in a logarithm; the moments of a skewed law overstate it


@record
class Law:
    held: Function  # the distribution, or a function that returns it

    def marginal(self, shape: Shape) -> Marginal:
        law = self.held.unwrap()
        return marginal(law if isinstance(law, dist.Distribution) else law(), shape)


def read(name: str, law: Any, may_be_improper: bool) -> tuple[Law, Shape]:
    """A record with a `marginal`, and the shape of its parameter. `name` is for errors."""
    if is_discrete(law):
        raise ValueError(
            f"{name} is discrete, but parameters must be continuous. Sum over it in the likelihood."
        )
    if is_improper(law) and not may_be_improper:
        raise ValueError(
            f"{name} is improper, so it cannot be drawn from and gives no evidence. Use a wide proper "
            "distribution, or give its density as a `log_prior` beside it."
        )
    if not type(core_of(law)).__module__.startswith("numpyro"):
        # The user's own class may not say which of its attributes are its leaves.
        return Law(Function.hold(lambda: law)), law.shape()
    # As arrays, new numbers compile nothing.
    as_arrays = jax.tree.map(lambda x: np.asarray(x, float) if type(x) in (int, float) else x, law)
    return Law(Function.hold(as_arrays)), law.shape()


def core_of(law: Any) -> Any:
    """Without the wrappers that only change shapes. A subclass of one may have another density."""
    while type(law) in (dist.ExpandedDistribution, dist.Independent):
        law = law.base_dist
    return law


def is_discrete(law: Any) -> bool:
    return law.support.is_discrete


def is_improper(law: Any) -> bool:
    core = core_of(law)
    return isinstance(core, dist.ImproperUniform | dist.MaskedDistribution) or getattr(
        core, "is_improper", False
    )


def _entrywise(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def ends_of(support: Any) -> tuple[Any, Any]:
    """Bounds on each entry."""
    support = _entrywise(support)
    if isinstance(support, type(constraints.simplex)):
        return UNIT
    if isinstance(support, type(constraints.positive_ordered_vector)):
        return 0.0, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def marginal(law: Any, shape: Shape) -> Marginal:
    """For a value of this shape, which the distribution's own broadcasts to."""
    core = core_of(law)
    if hasattr(core, "own_marginal"):  # a law from PyMC
        return core.own_marginal()
    if type(core) is dist.Delta:
        return marginals.fixed(jnp.broadcast_to(core.v, shape))
    if type(core) is dist.Uniform:
        return marginals.uniform(core.low, core.high, shape)
    if type(core) is dist.Normal:
        return marginals.normal(core.loc, core.scale, shape)
    if type(core) is dist.MultivariateNormal:
        return marginals.correlated_normal(core.loc, core.scale_tril, shape)
    if _is_bijection(core):
        return _transformed(core, shape)
    if isinstance(core, dist.Cauchy | dist.StudentT):
        return marginals.with_density(marginals.arcsinh(core.loc, core.scale, shape), law.log_prob)
    chart = _chart(core, shape)
    if type(core) in _CLOSED_FORMS:
        chart = chart._replace(log_density=partial(_CLOSED_FORMS[type(core)], core))
    elif core.event_dim == 0 and not chart.is_linear and _has_an_end(core.support):
        chart = chart._replace(log_density=partial(_with_power_law_ends, core))
    else:
        chart = marginals.with_density(chart, law.log_prob)
    # NumPyro's own laws have one mode, but for its mixtures.
    may_have_modes = hasattr(core, "mixing_distribution") or not type(core).__module__.startswith("numpyro")
    return chart._replace(
        moments=lambda: _moments(core, chart, shape),
        draws=partial(_draws, core, chart, shape) if may_have_modes else None,
    )


def _has_an_end(support: Any) -> bool:
    return hasattr(support, "lower_bound") or hasattr(support, "upper_bound")


def _with_power_law_ends(law: Any, z: jax.Array) -> jax.Array:
    """The log density of z, continued straight from where the value would round onto an end of its support.

    A law with a small shape keeps much of its mass there, where its own `log_prob` cannot tell values apart.
    """
    transform, limits = transforms.biject_to(law.support), jnp.finfo(z.dtype)
    low, high = jax.lax.stop_gradient([jnp.asarray(end, z.dtype) for end in ends_of(law.support)])
    # With one end, NumPyro's map nears it as z falls, whichever end it is.
    nearest, is_finite = limits.eps**0.8, jnp.isfinite(high - low)
    width = jnp.where(is_finite, high - low, 1)
    lowest = nearest * jnp.abs(jnp.where(jnp.isfinite(low), low, high)) / width
    highest = jnp.where(is_finite, nearest * jnp.maximum(jnp.abs(high) / width, 1), 0)
    lowest, highest = (jnp.maximum(gap, limits.tiny**0.9) for gap in (lowest, highest))
    edge = jnp.clip(z, jnp.log(lowest), -jnp.log(highest))
    beyond = jax.lax.stop_gradient(z != edge)
    pair = jnp.stack([jnp.where(beyond, edge, z), edge - jnp.sign(z - edge)])
    x = transform(pair)
    # The points that the rounded values stand for, at which the density is exact.
    pair = jnp.where(beyond, transform.inv(jnp.where(beyond, x, transform(jnp.zeros_like(pair)))), pair)
    values = jax.vmap(law.log_prob)(x) + transform.log_abs_det_jacobian(pair, x)
    slope = jnp.where(beyond, values[0] - values[1], 0) / jnp.where(beyond, pair[0] - pair[1], 1)
    return (values[0] + slope * (z - pair[0])).sum()


def _stick_breaking(law: Any, z: jax.Array) -> jax.Array:
    """A Dirichlet law in NumPyro's coordinates, with the shares kept as logarithms."""
    z, shapes = z - jnp.log(jnp.arange(z.shape[-1], 0, -1.0)), law.concentration
    zero = jnp.zeros_like(z[..., :1])
    taken, left = jax.nn.log_sigmoid(z), jnp.cumsum(jax.nn.log_sigmoid(-z), -1)
    log_shares = jnp.concatenate([taken, zero], -1) + jnp.concatenate([zero, left], -1)
    return ((shapes * log_shares - gammaln(shapes)).sum(-1) + gammaln(shapes.sum(-1))).sum()


def _partial_correlations(law: Any, z: jax.Array) -> jax.Array:
    """The tanh of each has a symmetric beta law (Lewandowski, Kurowicka and Joe 2009)."""
    column = np.tril_indices(law.dimension, -1)[1].astype(np.int32)
    shapes = jnp.asarray(law.concentration)[..., None] + (law.dimension - 2 - column) / 2
    return -(2 * shapes * (jnp.logaddexp(z, -z) - math.log(2)) + betaln(shapes, 0.5)).sum()


_CLOSED_FORMS = {dist.Dirichlet: _stick_breaking, dist.LKJCholesky: _partial_correlations}


def _draws(law: Any, chart: Marginal, shape: Shape) -> jax.Array:
    try:
        values = law.sample(jax.random.key(0), (NUM_DRAWS,))
    except NotImplementedError:
        return jnp.full((NUM_DRAWS, *chart.shape), jnp.nan)
    return jax.vmap(lambda x: chart.inverse(jnp.broadcast_to(jnp.asarray(x, float), shape)))(values)


def _is_bijection(law: Any) -> bool:
    if not isinstance(law, dist.TransformedDistribution):
        return False
    own = type(law).log_prob.__module__.startswith("numpyro")
    return own and not any(isinstance(step, transforms.AbsTransform) for step in law.transforms)


def _transformed(law: Any, shape: Shape) -> Marginal:
    """In the working coordinates of its base."""
    whole = transforms.ComposeTransform(law.transforms)
    first = marginal(law.base_dist, whole.inverse_shape(shape))
    return marginals.then(first, whole, *_undo(whole, law.support), ends_of(law.support))


def _undo(transform: Any, support: Any) -> tuple[marginals.Map, marginals.Map]:
    """The transform's inverse, which is NaN off a simplex and its like, and its log slope."""

    def inverse(x: jax.Array) -> jax.Array:
        inside = support(x).all() if _entrywise(support).event_dim else True
        return jnp.where(inside, transform.inv(x), jnp.nan)

    return inverse, lambda z: transform.log_abs_det_jacobian(z, transform(z)).sum()


def onto(support: Any, shape: Shape) -> Marginal:
    """NumPyro's own map from the line onto a support, with no density yet."""
    transform = transforms.biject_to(support)
    return Marginal(
        transform.inverse_shape(shape),
        transform,
        *_undo(transform, support),
        None,
        lambda: (np.nan, np.nan),
        support=ends_of(support),
    )


def _chart(law: Any, shape: Shape) -> Marginal:
    if _entrywise(law.support) is constraints.circular:
        return marginals.uniform(-math.pi, math.pi, shape)._replace(is_circular=True)
    if isinstance(law, _TRUNCATED) and type(law.base_dist) is dist.Normal:
        return marginals.straight(*ends_of(law.support), law.base_dist.scale, shape)
    if isinstance(law, dist.Laplace | dist.Logistic | dist.Gumbel):
        return marginals.affine(law.loc, law.scale, shape)._replace(support=LINE)
    return onto(law.support, shape)


def _moments(law: Any, chart: Marginal, shape: Shape) -> tuple[Any, Any]:
    """Closed forms come first, since a sampler is slow to compile."""

    def working(x: Any) -> jax.Array:
        return chart.inverse(jnp.broadcast_to(jnp.asarray(x, float), shape))

    if is_improper(law):
        return np.nan, np.nan
    if isinstance(law, dist.VonMises):
        return working(law.mean), (12 + 4 * math.pi**2 * law.concentration) ** -0.5
    if isinstance(law, dist.FoldedDistribution) and hasattr(law.base_dist, "scale"):
        return working(law.base_dist.scale + jnp.abs(getattr(law.base_dist, "loc", 0))), 1.0
    if isinstance(law, dist.Gamma | dist.Beta | dist.Dirichlet):
        centre, slope = jax.jvp(working, (law.mean * 1.0,), (jnp.sqrt(law.variance),))
        return centre, jnp.minimum(jnp.abs(slope), _WIDEST_SPREAD)
    try:
        below, centre, above = (working(law.icdf(jnp.asarray(q))) for q in (0.25, 0.5, 0.75))
    except (NotImplementedError, ImportError):
        below, centre, above = jnp.quantile(_draws(law, chart, shape), jnp.array([0.25, 0.5, 0.75]), 0)
    return centre, jnp.abs(above - below) / _QUARTILE_GAP
