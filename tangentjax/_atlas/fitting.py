"""Fits the mixture to its own weighted draws: population Monte Carlo (Cappe et al. 2008).

Each component learns from the draws that it made, by least squares. Their unweighted sums are known to be
zero, and serve as control variates, so the noise of a step vanishes as the weights become even.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.lean import running_sum
from .._core.linalg import diagonal, diagonal_matrix, matmul
from .._core.trees import choose, take, write_at
from .components import is_usable, without_rounding
from .mixture import Mixture, Tries, features_of, substitute, widening

_TILE = 128  # draws summed at a time
# A component's weights are raised to the first of these powers that leaves this share of its draws effective.
_POWERS, _LEAST_EFFECTIVE = (1.0, 0.5, 0.25, 0.1), 0.15
# Draws outside the bounds count this much, as missing data. At 1 a component would have no reason to stay in.
_OUTSIDE_WEIGHT = 0.85
_MEMORY, _EXPERIENCE_SHARE = 0.95, 0.15  # how past draws fade, and how much they hold a component back
_MOST_CHANGE = 4.0  # of a variance in one step
_FURTHEST = 100.0  # in a component's own coordinates
_MASS_INERTIA = 40.0  # draws' worth
_LEAST_MASS = 1e-12


def refit(mixture: Mixture, tries: Tries, log_weights: jax.Array, inside: jax.Array) -> Mixture:
    """One step. `log_weights`, (slots,), have a mean of about one inside the bounds."""
    slots, size = tries.y.shape
    made = jnp.arange(slots) < tries.number.sum()

    def sums(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, tries.component, len(mixture.mass), indices_are_sorted=True)

    powered = jnp.exp(jnp.where(inside, log_weights, -jnp.inf)[:, None] * jnp.array(_POWERS))
    total, squares, within = jnp.split(
        sums(jnp.column_stack([powered, powered**2, inside])), [len(_POWERS), 2 * len(_POWERS)], 1
    )
    within = within[:, 0]
    effective = jnp.where(squares > 0, total**2 / squares, 0)
    power = jnp.minimum((effective < _LEAST_EFFECTIVE * within[:, None]).sum(1), len(_POWERS) - 1)
    total_kept, effective = (
        jnp.take_along_axis(part, power[:, None], 1)[:, 0] for part in (total, effective)
    )
    mean = jnp.where(total_kept > 0, total_kept / jnp.maximum(within, 1), 1)
    outside = jnp.minimum(_OUTSIDE_WEIGHT, within / jnp.maximum(tries.number - within, 1))
    weights = jnp.take_along_axis(powered, power[tries.component, None], 1)[:, 0] / mean[tries.component]
    weights = jnp.where(inside, weights, outside[tries.component] * made)
    usual = (within + outside * (tries.number - within)) / jnp.maximum(tries.number, 1)

    data = jnp.column_stack([weights, jnp.where(tries.wide, 1 / widening(size), 1), tries.y, tries.z])
    # Quadratics of quadratics throw a rare draw very far, and it would decide the whole regression.
    data = jnp.pad(
        jnp.where((jnp.abs(tries.y) < _FURTHEST).all(1, keepdims=True), data, 0), ((0, _TILE), (0, 0))
    )
    starts = running_sum(tries.number) - tries.number

    def update(index: Any, fitted: Mixture) -> Mixture:
        old = take(mixture, index)
        sums = _sums(data, starts[index], tries.number[index], usual[index])
        new = _step(old, *(part * effective[index] / jnp.maximum(within[index], 1) for part in sums))
        new = choose(is_usable(new), new, old)
        return write_at(fitted, index, jax.tree.map(lambda part: part[None], new))

    fitted = jax.lax.fori_loop(1, mixture.used, update, mixture)
    # A share is of the tries, so a component that loses draws to the bounds is scaled by those that remain.
    goal = mixture.shares * total[:, 0] / jnp.maximum(within, 1)
    seen = jnp.maximum(within, tries.number / 4)  # or one that lies wholly outside would never fade
    mass = mixture.mass + (goal - mixture.mass) * seen / (seen + _MASS_INERTIA)
    mass = jnp.where(mixture.mass > 0, jnp.maximum(mass / mass.sum(), _LEAST_MASS), 0)
    return fitted._replace(mass=mass)


def _regressors(y: jax.Array, z: jax.Array) -> jax.Array:
    """The features, with z in the place of y: it spans the same functions, and is uncorrelated."""
    features = features_of(y.shape[1])
    return jnp.where((features.low == 0) & (features.high > 0), z[:, features.high - 1], features.at(y))


def _sums(data: jax.Array, start: jax.Array, number: jax.Array, usual: jax.Array) -> tuple[jax.Array, ...]:
    """One component's Gram matrix, its products with z less the control, and the moments of y."""
    size = (data.shape[1] - 2) // 2
    terms = len(features_of(size).low)

    def add(tile: Any, totals: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rows = jax.lax.dynamic_slice_in_dim(data, start + tile * _TILE, _TILE)
        weights, y, z = rows[:, 0], rows[:, 2 : 2 + size], rows[:, 2 + size :]
        mine = tile * _TILE + jnp.arange(_TILE) < number
        pull, regressors = jnp.where(mine, rows[:, 1], 0), _regressors(y, z)
        both = jnp.column_stack([regressors * weights[:, None], z * weights[:, None], z])
        y = jnp.clip(y, -_MOST_CHANGE, _MOST_CHANGE)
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


def _mean_squares(component: Mixture) -> jax.Array:
    """Of each feature, roughly. Across a thin bent sheet y is huge, which a few draws may not show."""
    features = features_of(len(component.centre))
    squares = component.rows**2
    variances = (1 + 2 * (squares * features.earlier).sum(1)) / (squares * features.linear).sum(1)
    return features.at(jnp.maximum(variances, 1))


def _step(old: Mixture, gram: jax.Array, products: jax.Array, moments: jax.Array) -> Mixture:
    """Ridge regression of each z_i on the features before y_i."""
    size, draws = len(old.centre), moments[0]
    features = features_of(size)
    own = np.nonzero(features.linear)[1]
    # The old fit counts as a few draws for each number in a row, and more as it has seen more.
    inertia = 2.0 * size + 8 + _EXPERIENCE_SHARE * old.experience
    bend_inertia = (inertia + len(gram)) * jnp.maximum(diagonal(gram) / (draws + 1), _mean_squares(old))
    change = _regress(gram + diagonal_matrix(jnp.where(features.low == 0, inertia, bend_inertia)), products).T
    explained = (change * products.T).sum(1)
    change = matmul(change[:, own], old.rows) + change.at[:, own].set(0)
    variance = 1 + (products[own, np.arange(size)] - explained) / (inertia + draws)
    rows = (old.rows - change) / jnp.sqrt(jnp.clip(variance, 1 / _MOST_CHANGE, _MOST_CHANGE))[:, None]

    # Standardising y again keeps the ridge meaningful after the component has moved.
    mean = moments[1 : 1 + size] / (draws + inertia)
    spread = jnp.sqrt((moments[1 + size :] + inertia) / (draws + inertia) - mean**2)
    new = Mixture(
        old.mass,
        old.centre + matmul(old.factor, mean),
        old.root / spread[:, None],
        old.factor * spread,
        old.log_det - jnp.log(spread).sum(),
        jnp.where(features.earlier | features.linear, substitute(rows, diagonal_matrix(spread), mean), 0),
        _MEMORY * old.experience + draws,
    )
    return without_rounding(new)
