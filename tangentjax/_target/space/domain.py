"""The box that holds the parameters, some of whose sides may be joined."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import record, static


@record
class Domain:
    lower: jax.Array
    upper: jax.Array
    periodic: tuple[bool, ...] = static()

    @property
    def wraps(self) -> np.ndarray:
        return np.array(self.periodic)

    @property
    def width(self) -> jax.Array:
        return self.upper - self.lower

    @property
    def bounded(self) -> jax.Array:
        return jnp.isfinite(self.width)

    @property
    def walls(self) -> tuple[jax.Array, jax.Array]:
        """The bounds that cannot be crossed."""
        if not any(self.periodic):
            return self.lower, self.upper
        return jnp.where(self.wraps, -jnp.inf, self.lower), jnp.where(self.wraps, jnp.inf, self.upper)

    def only(self, index: np.ndarray) -> "Domain":
        return Domain(self.lower[index], self.upper[index], tuple(self.wraps[index].tolist()))

    def offsets(self, origin: jax.Array, theta: jax.Array) -> jax.Array:
        """`theta - origin`, by the shorter way round for a periodic parameter."""
        offsets = theta - origin
        if not any(self.periodic):
            return offsets
        period = jnp.where(self.wraps, self.width, 1)
        return jnp.where(self.wraps, (offsets + period / 2) % period - period / 2, offsets)

    def contains(self, theta: jax.Array) -> jax.Array:
        lower, upper = self.walls
        return ((theta >= lower) & (theta <= upper) & jnp.isfinite(theta)).all(-1)

    def wrap(self, theta: jax.Array) -> jax.Array:
        if not any(self.periodic):
            return theta
        start, period = jnp.where(self.wraps, self.lower, 0), jnp.where(self.wraps, self.width, 1)
        return jnp.where(self.wraps, start + (theta - start) % period, theta)

    def clip(self, theta: jax.Array) -> jax.Array:
        return jnp.clip(theta, *self.walls)

    def limit(self, theta: jax.Array, step: jax.Array, share: float) -> jax.Array:
        """The step, cut to that share of the way to a bound, since the model may be singular on one."""
        return jnp.clip(step, *(share * (wall - theta) for wall in self.walls))

    def log_volume(self) -> jax.Array:
        """Over the bounded parameters only."""
        return jnp.log(jnp.where(self.bounded, self.width, 1)).sum()

    def around(self, points: jax.Array, weights: Any = 1.0) -> "Domain":
        """The same domain, with each branch cut moved opposite the points' circular mean."""
        if not any(self.periodic):
            return self
        start, period = jnp.where(self.wraps, self.lower, 0), jnp.where(self.wraps, self.width, 1)
        turns = (jnp.reshape(weights, (-1, 1)) * jnp.exp(2j * jnp.pi * (points - start) / period)).sum(0)
        shift = jnp.where(self.wraps, (jnp.angle(turns) / (2 * jnp.pi) % 1 - 0.5) * period, 0)
        return Domain(self.lower + shift, self.upper + shift, self.periodic)
