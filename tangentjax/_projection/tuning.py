"""Measures the error of the linearisation, and sets epsilon by it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import invert
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import take
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import stratified_indices
from tangentjax._posterior.draws import audited_error
from tangentjax._projection import mini as minis
from tangentjax._projection.coordinates import Coordinates
from tangentjax._projection.drawing import step
from tangentjax._projection.seeding import Seeds
from tangentjax._target.model import nan_to_impossible

_PROBES, _CLIMBERS, _STRIDES = 128, 8, (0.1, 0.25, 0.5, 1.0)
_TUNING_ROUNDS = 4


class Audit(NamedTuple):
    epsilon: jax.Array
    mismatch: jax.Array
    error: jax.Array
    undefined: jax.Array
    climb: jax.Array  # the gain in log density that a Gauss-Newton step often brings a base point
    calls: jax.Array


def auditor(
    key: jax.Array,
    evaluator: Evaluator,
    coordinates: Coordinates,
    seeds: Seeds,
    weights: jax.Array,
    compactness: Callable[[jax.Array], jax.Array],
) -> Callable[[jax.Array], Audit]:
    """A function that measures the linearisation error at a few samples, for any epsilon."""
    pick_key, normal_key = jax.random.split(key)
    picked = stratified_indices(pick_key, weights, _PROBES)
    probes = take(seeds, picked)
    normal = jax.random.normal(normal_key, probes.x.shape)
    # A few base points also try Gauss-Newton steps of several lengths, which gain little for true draws.
    climbers = take(probes, np.repeat(np.arange(0, _PROBES, _PROBES // _CLIMBERS), len(_STRIDES)))
    uphill = -climbers.mini.offset * jnp.tile(jnp.array(_STRIDES), _CLIMBERS)[:, None]
    climbed = jax.vmap(partial(step, coordinates))(climbers, jnp.full(len(uphill), jnp.inf), uphill)

    def audit(epsilon: jax.Array) -> Audit:
        c = compactness(epsilon)[picked]
        z = normal / jnp.sqrt(c)[:, None]
        samples = jax.vmap(partial(step, coordinates))(probes, c, z)
        if evaluator.model.callable_anywhere:
            true, calls = evaluator.map(
                lambda _, x: coordinates.log_fit(x), jnp.vstack([samples.x, climbed.x])
            )
            ran = calls.alpha
            miss = true[:_PROBES] - probes.log_fit - minis.linear_change(probes.mini, z)
            gains = nan_to_impossible(true[_PROBES:] - climbers.log_fit + climbed.rest_change)
            climb = jnp.median(jnp.maximum(gains, 0).reshape(_CLIMBERS, -1).max(1))
        else:
            miss = jax.vmap(_miss_per_square, (None, 0))(seeds, probes) * (z**2).sum(1)
            ran, climb = 0, jnp.zeros(())
        miss = jnp.where(samples.moved, nan_to_impossible(miss), 0)
        mismatch = jnp.minimum(jnp.abs(miss) + 0.25 * samples.rest_change**2, 2).mean()
        error = audited_error(samples.log_weight, samples.log_weight + miss)
        return Audit(epsilon, mismatch, error, jnp.isinf(miss).any(), climb, jnp.int32(ran))

    return audit


def _miss_per_square(seeds: Seeds, probe: Seeds) -> jax.Array:
    """With no function to call, the error at the nearest other base point stands in, scaled as distance^2."""
    z = matmul(seeds.x - probe.x, invert(probe.mini.inverse_root).T)
    squares = (z**2).sum(1)
    # Very near points would show only rounding.
    nearest = jnp.argmin(jnp.where(squares > 1e-2, squares, jnp.inf))
    miss = seeds.log_fit[nearest] - probe.log_fit - minis.linear_change(probe.mini, z[nearest])
    return miss / squares[nearest]


def tune(audit: Callable[[jax.Array], Audit], widest: jax.Array, count: int) -> Audit:
    """The error of a linearisation grows in proportion to epsilon, so each round rescales it."""
    # The mean error in log density to aim at. Like a kernel's bias, it should fall as the base grows.
    goal = 0.1 * min(200 / count, 1) ** 0.4

    def refine(epsilon: jax.Array, _: None) -> tuple[jax.Array, Audit]:
        found = audit(epsilon)
        return jnp.minimum(epsilon * goal / found.mismatch, widest), found

    _, audits = jax.lax.scan(refine, widest, length=_TUNING_ROUNDS)
    return take(audits, -1)._replace(calls=audits.calls.sum())
