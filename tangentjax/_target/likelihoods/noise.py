"""Ambient densities, each written as a smooth residual r with log density -r^2 / 2 plus a constant.

For counts r is the deviance residual (McCullagh and Nelder 1989).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jax.typing import ArrayLike

from tangentjax._core.trees import is_traced, record, static

# Below this the closed forms cancel, and their derivatives are 0/0 at zero.
_SERIES_RADIUS = 0.03
_SERIES_TERMS = 10
# Above this, four terms of Stirling's series are good to 1e-12, and the closed form cancels.
_STIRLING_FROM = 10.0
_NORMAL_FROM = 1e4  # expected counts, whose skewness is then 0.01


def _log_series(x: jax.Array, first: int) -> jax.Array:
    """The sum over k of (-x)^k / (k + first)."""
    return jnp.polyval(jnp.array([1 / (k + first) for k in reversed(range(_SERIES_TERMS))], x.dtype), -x)


def _deviance_ratio(rate: jax.Array) -> jax.Array:
    """(rate - 1 - log rate) / (rate - 1)^2."""
    x = rate - 1
    small = jnp.abs(x) < _SERIES_RADIUS
    far = jnp.where(small, 2, rate)
    return jnp.where(small, _log_series(jnp.where(small, x, 0), 2), (far - 1 - jnp.log(far)) / (far - 1) ** 2)


def _stirling_gap(x: jax.Array) -> jax.Array:
    """log Gamma(x) - x log x + x."""
    small, large = jnp.where(x < _STIRLING_FROM, x, 1), jnp.where(x < _STIRLING_FROM, _STIRLING_FROM, x)
    series = jnp.polyval(jnp.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], x.dtype), large**-2) / large
    direct = gammaln(small) - small * jnp.log(small) + small
    return jnp.where(x < _STIRLING_FROM, direct, series + 0.5 * jnp.log(2 * jnp.pi / large))


def _root(square: jax.Array, wanted: jax.Array) -> jax.Array:
    """The root where it is `wanted`. A square that underflows to zero is valid, but its root has no slope."""
    vanishing = (square >= 0) & (square < jnp.finfo(square.dtype).tiny ** 0.25)
    return jnp.where(vanishing, 0, jnp.sqrt(jnp.where(vanishing | ~wanted, 1, square)))


class NoiseLaw:
    """The interface of a law of independent data. A subclass must be a pytree, such as a `record`.

    `sigma` is the law's own parameter at each point, and every method acts point by point.
    """

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        raise NotImplementedError

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        raise NotImplementedError

    def mean(self, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        """The prediction in the data's own terms."""
        return prediction

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array | None:
        """New data, for predictive checks. A law need not offer them."""
        return None


@record
class Gaussian(NoiseLaw):
    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return (prediction - data) / sigma

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return -jnp.log(sigma) - 0.5 * jnp.log(2 * jnp.pi)

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        return prediction + sigma * jax.random.normal(key, prediction.shape, prediction.dtype)


@jax.tree_util.register_pytree_node_class
class StudentT(NoiseLaw):
    """Independent Student-t noise with `dof` degrees of freedom, whose scale is the target's `sigma`."""

    def __init__(self, dof: ArrayLike) -> None:
        if jnp.ndim(dof) != 0 or not (is_traced(dof) or 0 < float(dof) < float("inf")):  # type: ignore[arg-type]
            raise ValueError(f"`dof` must be one positive, finite number, such as 4, but is {dof!r}.")
        self.dof: Any = (jnp if is_traced(dof) else np).asarray(dof, float)

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        z = (prediction - data) / sigma
        x = z**2 / self.dof
        small = x < _SERIES_RADIUS
        far = jnp.where(small, 1, x)
        ratio = jnp.where(small, _log_series(jnp.where(small, x, 0), 1), jnp.log1p(far) / far)
        return z * jnp.sqrt((1 + 1 / self.dof) * ratio)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        half = self.dof / 2  # the two log gammas would cancel where it is large
        gap = _stirling_gap(half + 0.5) - _stirling_gap(half) + (half + 0.5) * jnp.log1p(0.5 / half) - 0.5
        return gap - 0.5 * jnp.log(2 * jnp.pi) - jnp.log(sigma)

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        return prediction + sigma * jax.random.t(key, self.dof, prediction.shape, prediction.dtype)

    def tree_flatten(self) -> tuple[tuple[jax.Array], None]:
        return (self.dof,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[jax.Array]) -> "StudentT":
        self = object.__new__(cls)
        (self.dof,) = leaves
        return self


@record
class Poisson(NoiseLaw):
    """Independent counts, whose expectations `alpha` gives."""

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        seen = jnp.asarray(data) > 0
        counts = jnp.where(seen, data, 1)
        rate = jnp.where(seen, prediction, 1) / counts
        signed_root = (rate - 1) * jnp.sqrt(2 * counts * _deviance_ratio(rate))
        return jnp.where(seen, signed_root, _root(2 * prediction, ~seen))

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        counts = jnp.where(data == 0, 1, data)
        return jnp.where(data == 0, 0, -_stirling_gap(counts) - jnp.log(counts))

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        # JAX's own sampler works in float32, which distorts the spread of large counts.
        is_large = prediction > _NORMAL_FROM
        counts = jax.random.poisson(key, jnp.where(is_large, 1, prediction))
        return jnp.where(is_large, jnp.round(Gaussian().draw(key, prediction, jnp.sqrt(prediction))), counts)


@record
class Binomial(NoiseLaw):
    """Independent counts of successes, whose probabilities `alpha` gives.

    Args:
        trials: One number, or one for each point. With one trial the data are Bernoulli's zeros and ones.
        logits: Whether `alpha` gives the log odds instead.
    """

    trials: Any = 1
    logits: bool = static(default=False)

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        mixed, none = (data > 0) & (data < sigma), data == 0
        wins, losses = jnp.where(mixed, data, 1), jnp.where(mixed, sigma - data, 1)
        if self.logits:
            p, q = jax.nn.sigmoid(prediction), jax.nn.sigmoid(-prediction)
            log_sure = jax.nn.log_sigmoid(jnp.where(none, -prediction, prediction))
        else:
            p, q = prediction, 1 - prediction
            log_sure = jnp.log1p(-jnp.where(none, p, 0)) + jnp.log(jnp.where(none, 1, p))
        p, q, trials = jnp.where(mixed, p, 0.5), jnp.where(mixed, q, 0.5), wins + losses
        ratio = _deviance_ratio(trials * p / wins) / wins + _deviance_ratio(trials * q / losses) / losses
        one_sided = jnp.where(none, 1, -1) * _root(-2 * sigma * log_sure, ~mixed)
        return jnp.where(mixed, (losses * p - wins * q) * jnp.sqrt(2 * ratio), one_sided)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        def poisson(count: jax.Array) -> jax.Array:
            return Poisson().log_constant(count, sigma)

        return poisson(data) + poisson(sigma - data) - poisson(sigma)

    def mean(self, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        return sigma * (jax.nn.sigmoid(prediction) if self.logits else prediction)

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        chance = jax.nn.sigmoid(prediction) if self.logits else prediction
        return jax.random.binomial(key, sigma, chance, prediction.shape, prediction.dtype)


@record
class NegativeBinomial(NoiseLaw):
    """Overdispersed counts, whose expectations mu `alpha` gives. The variance is mu + mu^2 / dispersion.

    Args:
        dispersion: One positive number, one for each point, or a function of the parameters. As it grows,
            the law tends to Poisson's.
    """

    dispersion: Any

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        seen = data > 0
        counts, mean = jnp.where(seen, data, 1), jnp.where(seen, prediction, 1)
        total = counts + sigma
        ratio = _deviance_ratio(mean / counts) / counts - _deviance_ratio((mean + sigma) / total) / total
        unseen = _root(2 * sigma * jnp.log1p(prediction / sigma), ~seen)
        return jnp.where(seen, (mean - counts) * jnp.sqrt(2 * ratio), unseen)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return Poisson().log_constant(data, sigma) + _stirling_gap(data + sigma) - _stirling_gap(sigma)

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        rate = prediction * jax.random.gamma(first, sigma, prediction.shape, prediction.dtype) / sigma
        return Poisson().draw(second, rate, sigma)


@record
class Censored(NoiseLaw):
    """Gaussian noise of deviation `sigma`, where some data are only limits (Tobin 1958).

    Args:
        upper: True where the datum is an upper limit: the noisy value is known only to lie below it.
        lower: True where the datum is a lower limit.
    """

    upper: Any = False
    lower: Any = False

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        z, limit = (prediction - data) / sigma, self.upper | self.lower
        side = jnp.where(self.upper, 1, -1)
        return jnp.where(limit, side * _root(-2 * log_ndtr(jnp.where(limit, -side * z, 0)), limit), z)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        # NaN at a limit too, if `sigma` is negative.
        return ~(self.upper | self.lower) * Gaussian().log_constant(data, sigma)

    def draw(self, key: jax.Array, prediction: jax.Array, sigma: jax.Array) -> jax.Array:
        """Before any censoring."""
        return Gaussian().draw(key, prediction, sigma)
