"""Opens the working box onto the whole line, so that no trajectory meets a wall."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, ndtr, ndtri
from jax.scipy.stats import norm

from tangentjax._core.trees import is_traced, record, static
from tangentjax._target.space.domain import Domain


@record
class Line:
    """y is a probit between two walls, a logarithm beside one, and theta itself elsewhere."""

    domain: Domain
    walled: tuple[int, ...] = static()  # the coordinates that may have a wall

    @classmethod
    def of(cls, domain: Domain) -> "Line":
        if is_traced(domain):
            return cls(domain, tuple(range(len(domain.periodic))))
        has_wall = np.isfinite(np.asarray(domain.lower)) | np.isfinite(np.asarray(domain.upper))
        return cls(domain, tuple(np.flatnonzero(has_wall).tolist()))

    def _walls(self) -> tuple[np.ndarray, jax.Array, jax.Array, jax.Array, jax.Array]:
        index = np.array(self.walled, np.int32)
        lower, upper = self.domain.lower[index], self.domain.upper[index]
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        return index, has_lower, has_upper, jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)

    def to_box(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of one point: theta, and the log Jacobian."""
        if not self.walled:
            return y, jnp.zeros((), y.dtype)
        index, has_lower, has_upper, lower, upper = self._walls()
        own, both, one = y[index], has_lower & has_upper, has_lower ^ has_upper
        width, log_gap = jnp.where(both, upper - lower, 1), jnp.where(one, own, 0)
        # From the nearest of the walls and the middle, which keeps the most digits.
        gap = width * ndtr(-jnp.where(own < 0, -own, own))
        near = jnp.where(own < 0, lower + gap, upper - gap)
        between = jnp.where(jnp.abs(own) < 1, (lower + upper + width * erf(own / 2**0.5)) / 2, near)
        beside = jnp.where(has_lower, lower + jnp.exp(log_gap), upper - jnp.exp(log_gap))
        log_slope = jnp.where(both, jnp.log(width) + norm.logpdf(own), log_gap)
        return y.at[index].set(jnp.where(both, between, jnp.where(one, beside, own))), log_slope.sum()

    def from_box(self, theta: jax.Array) -> jax.Array:
        """A point on a wall is moved just inside."""
        if not self.walled:
            return theta
        index, has_lower, has_upper, lower, upper = self._walls()
        own, both = theta[index], has_lower & has_upper
        width = jnp.where(both, upper - lower, 1)
        above, below = (
            jnp.maximum(gap / width, jnp.finfo(own.dtype).eps) for gap in (own - lower, upper - own)
        )
        between = jnp.sign(below - above) * ndtri(jnp.minimum(above, below))
        beside = jnp.where(has_lower, jnp.log(above), jnp.where(has_upper, jnp.log(below), own))
        return theta.at[index].set(jnp.where(both, between, beside))
