"""Where to look: a map from the unit cube to the bounds, and beyond `init` where a side is open."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._target.model import Prior
from tangentjax._target.space.domain import Domain

_EDGE = 1e-6  # of the cube, where an open side runs off to infinity
_TAIL = 0.03
_GUESS_SPREAD = 1.5  # with no prior, a parameter is taken to be uncertain by this many times its guess
_LOGISTIC_SCALE = 0.7  # a logistic law this wide covers a normal one, with heavier tails


class Region(NamedTuple):
    domain: Domain
    centre: jax.Array  # (s,)
    spread: jax.Array  # (s,)

    @classmethod
    def of(cls, prior: Prior, init: jax.Array) -> "Region":
        guessed = _GUESS_SPREAD * jnp.where(init == 0, 1, jnp.abs(init))
        known = jnp.isfinite(prior.centre) & jnp.isfinite(prior.spread)
        return cls(
            prior.domain, jnp.where(known, prior.centre, init), jnp.where(known, prior.spread, guessed)
        )

    @property
    def width(self) -> jax.Array:
        """(s,), of a box with the same spread."""
        return 12**0.5 * self.spread

    @property
    def bulk(self) -> jax.Array:
        """(2, s): its ends, but for the tails."""
        return self.at(jnp.zeros_like(self.centre) + jnp.array([[_TAIL], [1 - _TAIL]]))

    @jax.jit
    def at(self, unit: jax.Array) -> jax.Array:
        """Uniform between two bounds, log-logistic beside one, and logistic with none."""
        domain, unit = self.domain, jnp.clip(unit, _EDGE, 1 - _EDGE)
        logistic = _LOGISTIC_SCALE * jnp.log(unit / (1 - unit))
        wall = jnp.where(jnp.isfinite(domain.lower), domain.lower, domain.upper)
        inward = jnp.where(self.centre != wall, self.centre - wall, jnp.where(wall == domain.lower, 1, -1))
        open_ended = jnp.where(
            jnp.isfinite(wall), wall + inward * jnp.exp(logistic), self.centre + self.spread * logistic
        )
        return domain.clip(jnp.where(domain.bounded, domain.lower + domain.width * unit, open_ended))

    def log_volume(self, unit: jax.Array) -> jax.Array:
        """The log Jacobian of `at`, for points of shape (n, s)."""
        unit = jnp.clip(unit, 2 * _EDGE, 1 - 2 * _EDGE)
        slopes = jnp.abs(jax.jvp(self.at, (unit,), (jnp.ones_like(unit),))[1])
        return jnp.log(jnp.where(self.domain.bounded, self.domain.width, slopes)).sum(-1)
