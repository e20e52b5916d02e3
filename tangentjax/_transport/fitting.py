"""Fits the map to draws and their scores, layer by layer, by the Fisher divergence (arXiv:2603.18845).

In a perfect map's coordinates the score is -z, so the divergence is the mean of |z + score|^2. For a normal
posterior a fit therefore has no noise, however few or badly mixed the draws are.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import largest, matmul
from tangentjax._core.trees import choose, settings, when
from tangentjax._target.space.layout import SMALL_SITE
from tangentjax._transport import low_rank
from tangentjax._transport.maps import Hubs, Law, Local, LowRank, Pairs, Skew, Transport
from tangentjax._transport.regression import Regression
from tangentjax._transport.scored import Scored

_MOST_LEAN, _MOST_WITNESSES = 1.5, 256
_AT_ONCE = 128  # coordinates whose regressions are made together


def _leans() -> tuple[np.ndarray, ...]:
    """Leans, and the mean, deviation and skewness that each gives a standard normal."""
    leans, (u, weights) = np.linspace(-_MOST_LEAN, _MOST_LEAN, 61), np.polynomial.hermite_e.hermegauss(60)
    y = u + leans[:, None] * (np.sqrt(1 + u**2) + np.sign(leans)[:, None] * u) ** 2 / 4
    mean = np.average(y, 1, weights)
    second, third = (np.average((y - mean[:, None]) ** power, 1, weights) for power in (2, 3))
    return leans, mean, second**0.5, third / second**1.5


@settings
class Fitter:
    hubs: int = 12
    pair_layers: int = 3
    rank: int = 128
    regression: Regression = Regression()
    small_site: int = SMALL_SITE  # numbers; such a site's are the first to be hubs
    prominence: float = 5.0  # of any other hub, in influence over the median
    reach: int = 4  # places in a site, within which parameters may pair
    any_pairs: int = 128  # parameters, up to which any two may
    significance: float = 2.0  # in chi-squared, beyond what chance gives the best of all the coordinates
    least_gain: float = 0.015  # in squared correlations and leans, for each coordinate, that earns a layer

    def start(self, centre: jax.Array, spread: jax.Array) -> Transport:
        size = len(centre)
        index = jnp.arange(min(self.hubs, size // 3), dtype=jnp.int32)
        law = Law.constant(centre, spread.at[index].set(1), len(index) + 1)
        return Transport(
            LowRank.identity(size, min(self.rank, size)),
            jax.vmap(lambda: Local.identity(size), axis_size=self.pair_layers)(),
            Hubs.of(index, Skew(centre[index], spread[index], jnp.zeros(len(index))), law),
        )

    def fit(
        self, old: Transport, draws: Scored, sizes: tuple[int, ...], is_curved: jax.Array
    ) -> tuple[Transport, jax.Array]:
        """Also returns the posterior's largest deviation in z. Until `is_curved`, the map stays linear.

        `sizes` are those of the sites.
        """

        size, offsets = sum(sizes), self._offsets(sizes)

        def locally(state: tuple[Scored, jax.Array], _: None) -> tuple[tuple[Scored, jax.Array], Local]:
            draws, is_open = state
            layer = jax.lax.cond(is_open, lambda: self._local(draws, offsets), lambda: Local.identity(size))
            return (when(layer.is_used, lambda draws: draws.before(layer), draws), layer.is_used), layer

        hubs = self._hubs(
            draws.tamed(), np.repeat(sizes, sizes) <= self.small_site, len(old.hubs.places), is_curved
        )
        (draws, _), local = jax.lax.scan(locally, (draws.before(hubs), is_curved), length=self.pair_layers)
        linear, extent = low_rank.fit(draws, len(old.low_rank.axes))
        new = Transport(linear, local, hubs)
        is_finite = jnp.isfinite(extent + sum(leaf.sum() for leaf in jax.tree.leaves(new)))
        return choose(is_finite, (new, extent), (old, jnp.ones(())))

    def _noise(self, draws: Scored) -> jax.Array:
        """The square of the largest correlation that chance would give."""
        return (self.significance + 2 * np.log(draws.x.shape[1]).item()) * draws.noise

    def _skew(self, draws: Scored, noise: jax.Array) -> Skew:
        """By its moments."""
        skewness, (*columns, known) = draws.mean(draws.standard**3), _leans()
        skewness *= jnp.maximum(1 - 2 * noise / (skewness**2 + 1e-6), 0)
        lean, mean, deviation = (jnp.interp(skewness, known, column) for column in columns)
        unit = jnp.sqrt(draws.variance(draws.x)) / deviation
        return Skew(draws.mean(draws.x) - unit * mean, unit, lean)

    def _laws(self, draws: Scored, features: jax.Array, usable: jax.Array, plain: Law) -> Law:
        """`features` are (n, k) for all coordinates, or (s, n, k) with each one's own."""
        centre, unit, own = draws.mean(draws.x), draws.scale, features if features.ndim == 3 else None

        def fit(column: tuple[jax.Array, ...]) -> Law:
            return self.regression.fit(
                features if own is None else column[0], draws.weights, noise, *column[1:]
            )

        noise = draws.noise
        columns = own, ((draws.x - centre) / unit).T, (draws.score * unit).T

        def fitted() -> Law:
            outer, slopes, inner, factor = jax.lax.map(fit, columns, batch_size=_AT_ONCE)
            return Law((outer.T * unit).at[0].add(centre), slopes.T, inner.T, unit * factor)

        law = jax.lax.cond(usable.any(), fitted, lambda: plain)
        usable &= jnp.isfinite(sum(part.sum(0) for part in law[:3]) + law.unit)
        return jax.tree.map(partial(jnp.where, usable), law, plain)

    def _hubs(self, draws: Scored, is_small: np.ndarray, count: int, is_curved: jax.Array) -> Hubs:
        influence = _influence(draws)
        index = largest(jnp.log(influence) + 100 * is_small, count)
        # A hub follows no other, so one that is not needed does harm.
        is_used = (is_small | (influence > self.prominence * jnp.median(influence)))[index]
        own = draws._replace(x=draws.x[:, index])
        skew = self._skew(own, jnp.where(is_curved, self._noise(own), jnp.inf))
        features = jnp.column_stack([jnp.ones(len(draws.x)), skew.inverse(draws.x[:, index]) * is_used])
        skew = choose(is_used, skew, Skew.identity(count))
        index = jnp.int32(jnp.where(is_used, index, len(is_small)))
        is_hub = jnp.zeros(len(is_small), bool).at[index].set(True, mode="drop")
        plain = Law.constant(draws.mean(draws.x), jnp.where(is_hub, 1, draws.scale), count + 1)
        return Hubs.of(index, skew, self._laws(draws, features, is_curved & ~is_hub, plain))

    def _offsets(self, sizes: tuple[int, ...]) -> np.ndarray:
        """From a parameter to those that may be its parent: its neighbours, and its like in another site."""
        size, starts = sum(sizes), np.cumsum(sizes) - sizes
        if size <= self.any_pairs:
            return np.arange(1, size, dtype=np.int32)
        alike = np.equal.outer(sizes, sizes).nonzero()
        offsets = np.r_[-self.reach : self.reach + 1, starts[alike[0]] - starts[alike[1]]]
        return np.array(sorted(set(offsets.tolist()) - {0}, key=abs)[: self.any_pairs], np.int32)

    def _local(self, draws: Scored, offsets: np.ndarray) -> Local:
        skew = self._skew(draws, self._noise(draws))
        draws = draws.before(skew)
        x, sizes, every = draws.standard, draws.sizes, jnp.arange(draws.x.shape[1], dtype=jnp.int32)
        score = draws.score * jax.lax.rsqrt(draws.variance(draws.score))

        def bond(offset: jax.Array) -> jax.Array:
            """How well that neighbour tells each one's place, and its scale."""
            theirs, their_score = (jnp.roll(each, -offset, 1) for each in (x, score))
            return draws.mean(x * theirs - score * their_score) ** 2 / 4 + draws.mean(sizes * theirs) ** 2 / 2

        bonds = jax.lax.map(bond, offsets)
        parents, strength = (every + jnp.asarray(offsets)[bonds.argmax(0)]) % len(every), bonds.max(0)
        wants = strength > self._noise(draws)

        def settle(_: int, is_child: jax.Array) -> jax.Array:
            """No parent may be a child, so the stronger of two bonds that clash goes first."""
            is_parent = jnp.zeros_like(is_child).at[parents].max(is_child)
            claim = jnp.where(wants & ~is_child & ~is_parent & ~is_child[parents], strength, 0)
            return is_child | (claim > jnp.maximum(claim[parents], (0 * claim).at[parents].max(claim)))

        is_child = jax.lax.fori_loop(0, 3, settle, jnp.zeros_like(wants))
        features = jnp.stack(Pairs.features(draws.x.T[parents]), -1)
        parents = jnp.int32(parents)
        is_used = (is_child * strength + skew.lean**2).mean() > self.least_gain
        law = self._laws(draws, features, is_child & is_used, Pairs.identity(len(every)).law)
        return Local(is_used, Pairs(parents, law), skew)


def _influence(draws: Scored) -> jax.Array:
    """For each coordinate, the sum of its squared covariances with the sizes of the scores."""
    sizes, weighted = draws.sizes, draws.weights[:, None] * draws.standard
    # Of a very large model, some of the scores are enough.
    return (matmul(sizes[:, :: 1 + sizes.shape[1] // _MOST_WITNESSES].T, weighted) ** 2).sum(0)
