"""Where the search begins: the prior, times a broad bump about the user's guess where the prior is vague."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tangentjax._active.densities import Densities, in_pieces
from tangentjax._search.region import Region

_DEGREES = 3.0
_BREADTH = 3.0  # of the bump, in sizes of the guess
_VAGUE = 3.0  # a prior's spread over the bump's, from which it is needed
_DRAWS = 4096


class Guess(NamedTuple):
    densities: Densities
    init: np.ndarray
    scale: np.ndarray  # infinite where there is no bump

    @classmethod
    def of(cls, densities: Densities, init: np.ndarray, is_given: bool) -> "Guess":
        spread = np.asarray(densities.model.prior.spread, float)
        own = _BREADTH * np.where(init == 0, 1, np.abs(init))
        is_needed = np.isnan(spread) | (is_given & (init != 0) & (spread > _VAGUE * own) & ~densities.wraps)
        return cls(densities, init, np.where(is_needed, own, np.inf))

    @property
    def spread(self) -> np.ndarray:
        return np.fmin(np.asarray(self.densities.model.prior.spread, float), self.scale)

    def log_bump(self, theta: np.ndarray) -> np.ndarray:
        return -(_DEGREES + 1) / 2 * np.log1p(((theta - self.init) / self.scale) ** 2 / _DEGREES).sum(1)

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """Rough ones, for Markov chains to start from."""
        prior = self.densities.model.prior
        theta = in_pieces(Region.of(prior, jnp.asarray(self.init)).at, rng.random((_DRAWS, len(self.init))))
        if prior.draws is not None:
            own = np.resize(np.asarray(prior.draws), theta[::2].shape)
            theta[::2] = np.where(np.isfinite(own), own, theta[::2])
        on = np.isfinite(self.scale)
        law = stats.t(_DEGREES, self.init[on], self.scale[on])
        low, high = law.cdf(self.densities.lower[on]), law.cdf(self.densities.upper[on])
        theta[:, on] = law.ppf(low + (high - low) * rng.random((_DRAWS, on.sum())))
        return np.r_[self.init[None], theta]

    def coverage(self, particles: np.ndarray) -> float:
        """Roughly the share of the prior that its product with the bump covers."""
        spread = np.asarray(self.densities.model.prior.spread, float)
        on = np.isfinite(self.scale) & np.isfinite(spread)
        quartiles = np.quantile(particles[:, on], [0.25, 0.75], axis=0)
        return float(
            np.minimum((quartiles[1] - quartiles[0]) / 2 / special.ndtri(0.75) / spread[on], 1).prod()
        )
