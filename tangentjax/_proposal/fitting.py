"""Fits the components to their own weighted draws: population Monte Carlo (Cappe et al. 2008).

A step lowers the Kullback-Leibler divergence from the weighted draws. For a triangular map that is a linear
regression of each z_i on the features before y_i. The draws' unweighted sums are known to be zero, and serve
as control variates, so the noise of a step vanishes as the weights become even.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import diagonal, diagonal_matrix, matmul
from tangentjax._core.selecting import running_sum
from tangentjax._core.trees import choose, settings
from tangentjax._proposal.maps import Components, features_of, substitute
from tangentjax._proposal.proposal import Tries

_TILE = 128  # draws summed at a time


class OwnDraws(NamedTuple):
    """In the coordinates of the component that made each."""

    y: jax.Array  # (slots, s)
    z: jax.Array  # (slots, s)
    precision: jax.Array  # (slots,), of z


@settings
class PopulationMonteCarlo:
    outside_weight: float = (
        0.85  # of a draw beyond the bounds; at 1 a component would have no reason to stay in
    )
    memory: float = 0.95  # by which past draws fade in each step
    experience_share: float = 0.15  # of the past draws, that hold a component back
    most_change: float = 4.0  # of a variance in one step
    furthest: float = (
        100.0  # in y; quadratics of quadratics throw a rare draw so far that it would decide all
    )
    mass_inertia: float = 40.0  # draws' worth
    least_mass: float = 1e-12

    def step(
        self,
        components: Components,
        shares: jax.Array,
        tries: Tries,
        log_weights: jax.Array,
        inside: jax.Array,
        batcher: Batcher,
    ) -> Components:
        (y, z, precision), number, slot = tries.own, tries.number, jnp.arange(len(components.mass))
        weights = jnp.where(inside, jnp.exp(log_weights), 0)
        total, squares, within = jax.ops.segment_sum(
            jnp.column_stack([weights, weights**2, inside]),
            tries.component,
            len(slot),
            indices_are_sorted=True,
        ).T
        mean = jnp.where(total > 0, total / jnp.maximum(within, 1), 1)
        effective_share = jnp.where(squares > 0, total * mean / squares, 0)
        # Draws outside the bounds are missing data.
        outside = jnp.minimum(self.outside_weight, within / jnp.maximum(number - within, 1))
        made = jnp.arange(len(y)) < number.sum()
        weights = jnp.where(inside, weights / mean[tries.component], outside[tries.component] * made)
        usual = (within + outside * (number - within)) / jnp.maximum(number, 1)
        near = (jnp.abs(y) < self.furthest).all(1, keepdims=True)
        data = jnp.pad(jnp.where(near, jnp.column_stack([weights, precision, y, z]), 0), ((0, _TILE), (0, 0)))

        def update(arguments: tuple[Any, ...]) -> Components:
            old, start, number, usual, effective_share = arguments
            sums = _sums(data, start, number, usual, self.most_change)
            new = self._regressed(old, *(part * effective_share for part in sums))
            return choose(new.is_finite(), new, old)

        each = components, running_sum(number) - number, number, usual, effective_share
        terms = components.rows.shape[2]
        fitted = batcher.map(update, each, 32 * terms * (terms + _TILE), components.used, 1)
        fitted = choose((slot > 0) & (slot < components.used), fitted, components)

        # A share is of the tries, so a component that loses draws to the bounds is scaled by those that
        # remain.
        goal = shares * total / jnp.maximum(within, 1)
        seen = jnp.maximum(within, number / 4)  # or one that lies wholly outside would never fade
        mass = components.mass + (goal - components.mass) * seen / (seen + self.mass_inertia)
        return fitted._replace(
            mass=jnp.where(components.mass > 0, jnp.maximum(mass / mass.sum(), self.least_mass), 0)
        )

    def _regressed(
        self, old: Components, gram: jax.Array, products: jax.Array, moments: jax.Array
    ) -> Components:
        """By ridge regression, towards the old fit."""
        size, draws = len(old.centre), moments[0]
        features = features_of(size)
        own = np.nonzero(features.linear)[1]
        # The old fit counts as a few draws for each number in a row, and more as it has seen more.
        inertia = 2.0 * size + 8 + self.experience_share * old.experience
        curved = (inertia + len(gram)) * jnp.maximum(diagonal(gram) / (draws + 1), _mean_squares(old))
        change = _regress(gram + diagonal_matrix(jnp.where(features.low == 0, inertia, curved)), products).T
        explained = (change * products.T).sum(1)
        change = matmul(change[:, own], old.rows) + change.at[:, own].set(0)
        variance = 1 + (products[own, np.arange(size)] - explained) / (inertia + draws)
        rows = (old.rows - change) / jnp.sqrt(jnp.clip(variance, 1 / self.most_change, self.most_change))[
            :, None
        ]
        # Standardising y again keeps the ridge meaningful after the component has moved.
        mean = moments[1 : 1 + size] / (draws + inertia)
        spread = jnp.sqrt((moments[1 + size :] + inertia) / (draws + inertia) - mean**2)
        return Components(
            old.mass,
            old.centre + matmul(old.factor, mean),
            old.root / spread[:, None],
            old.factor * spread,
            old.log_det - jnp.log(spread).sum(),
            jnp.where(features.earlier | features.linear, substitute(rows, diagonal_matrix(spread), mean), 0),
            self.memory * old.experience + draws,
        ).without_rounding()


def _regressors(y: jax.Array, z: jax.Array) -> jax.Array:
    """The features, with z in the place of y: it spans the same functions, and is uncorrelated."""
    features = features_of(y.shape[1])
    return jnp.where((features.low == 0) & (features.high > 0), z[:, features.high - 1], features.at(y))


def _sums(
    data: jax.Array, start: jax.Array, number: jax.Array, usual: jax.Array, most: float
) -> tuple[jax.Array, ...]:
    """One component's Gram matrix, its products with z less the control, and the moments of y."""
    size = (data.shape[1] - 2) // 2
    terms = len(features_of(size).low)

    def add(tile: Any, totals: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rows = jax.lax.dynamic_slice_in_dim(data, start + tile * _TILE, _TILE)
        weights, y, z = rows[:, 0], rows[:, 2 : 2 + size], rows[:, 2 + size :]
        mine = tile * _TILE + jnp.arange(_TILE) < number
        pull, regressors = jnp.where(mine, rows[:, 1], 0), _regressors(y, z)
        both = jnp.column_stack([regressors * weights[:, None], z * weights[:, None], z])
        y = jnp.clip(y, -most, most)
        moments = jnp.column_stack([jnp.ones_like(weights), y, y**2])
        parts = (
            matmul(regressors.T * pull, both),
            matmul(pull * weights, moments),
            matmul(pull, regressors**2),
        )
        return tuple(map(jnp.add, totals, parts))

    blank = jnp.zeros((terms, terms + 2 * size)), jnp.zeros(1 + 2 * size), jnp.zeros(terms)
    products, moments, squares = jax.lax.fori_loop(0, -(-number // _TILE), add, blank)
    gram, weighted, control = jnp.split(products, [terms, terms + size], 1)
    # The best multiple of the control is less where a feature is large only at draws of little weight.
    multiple = jnp.minimum(diagonal(gram) / (squares + 1e-30), usual)[:, None]
    # The control of each z_i squared is not zero but its present variance, and so is taken whole.
    return gram, weighted - jnp.where(features_of(size).linear.T, usual, multiple) * control, moments


def _regress(gram: jax.Array, products: jax.Array) -> jax.Array:
    """(features, s) coefficients by the sweep operator (Goodnight 1979), each column stopping at its own y_i.

    LAPACK would use threads for a matrix of this size, and is then ten times slower on a busy machine.
    """
    earlier = features_of(products.shape[1]).earlier
    open_columns = jnp.asarray(np.vstack([np.ones(gram.shape, bool), earlier]).T)

    def sweep(index: Any, table: jax.Array) -> jax.Array:
        pivot = table[index] / table[index, index] * open_columns[index]
        column = table[:, index] - (jnp.arange(len(table)) == index)
        return table - column[:, None] * pivot

    table = jax.lax.fori_loop(0, len(gram) - 1, sweep, jnp.hstack([gram, products]))
    return jnp.where(earlier.T, table[:, len(gram) :], 0)


def _mean_squares(component: Components) -> jax.Array:
    """Of each feature, roughly. Across a thin curved sheet y is huge, which a few draws may not show."""
    features = features_of(len(component.centre))
    squares = component.rows**2
    variances = (1 + 2 * (squares * features.earlier).sum(1)) / (squares * features.linear).sum(1)
    return features.at(jnp.maximum(variances, 1))
