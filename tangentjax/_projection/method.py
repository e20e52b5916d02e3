"""Upsampling by tangent bundle projection."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance, checks
from .._core.batching import Batcher
from .._core.factoring import invert
from .._core.linalg import matmul
from .._core.stages import stage
from .._core.status import Fault, flag
from .._core.trees import is_traced, take
from .._geometry.base import Base, stratified_indices, thin
from .._geometry.frame import fit_frame
from .._geometry.tangent import Tangent, reduce_to_tangent
from .._posterior.draws import Draws, audited_error
from .._target import derivatives
from .._target.model import Calls, Model, nan_to_impossible
from . import mini as minis
from .coordinates import Coordinates
from .mini import Mini

_PROBES, _CLIMBERS, _STRIDES = 128, 8, (0.1, 0.25, 0.5, 1.0)
_TUNING_ROUNDS = 4
_BLOCK = 512  # samples of one base point at a time, so that its matrices meet them in one product
_ERROR_LIMIT = 0.15


@jax.tree_util.register_pytree_node_class
class Projection:
    """The method of Chua (2020), as published: each base point seeds weighted samples in its tangent space.

    Args:
        epsilon: The spread of those samples. If left out, it is set from the measured linearisation error.
        compactness: What sets each point's spread: "curvature" (eq:simplecompactness, which needs second
            derivatives), "metric" (its first term alone) or "constant".
        boundary: "replace" turns a sample outside the bounds into a copy of its base point. "normal" maps
            each finite side of the box to a line by the normal CDF.
        max_base: A longer base is thinned to this many points.
    """

    def __init__(
        self,
        epsilon: Any = None,
        compactness: str = "curvature",
        *,
        boundary: str = "replace",
        max_base: int = 10_000,
    ) -> None:
        if epsilon is not None and not is_traced(epsilon) and not 0 < float(epsilon) < float("inf"):
            raise ValueError(
                f"`epsilon` must be positive and finite, but is {epsilon!r}. Leave it out to tune it."
            )
        checks.one_of("compactness", compactness, ("curvature", "metric", "constant"))
        checks.one_of("boundary", boundary, ("replace", "normal"))
        self.epsilon = epsilon if epsilon is None or is_traced(epsilon) else float(epsilon)
        self.compactness, self.boundary = compactness, boundary
        self.max_base = checks.count("max_base", max_base)

    def __repr__(self) -> str:
        return f"Projection({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, str, int]]:
        return (self.epsilon,), (self.compactness, self.boundary, self.max_base)

    @classmethod
    def tree_unflatten(cls, options: tuple[str, str, int], leaves: tuple[Any]) -> "Projection":
        self = object.__new__(cls)
        self.epsilon, self.compactness, self.boundary, self.max_base = *leaves, *options
        return self


def order_of(method: Projection, model: Model) -> int:
    """The order of the derivatives that it takes. Refuses a model that it cannot serve."""
    if model.observation.form != "squares":
        raise ValueError(
            "Projection needs a residual for each datum, as `sigma`, `cov` and the ready-made likelihoods "
            "give, but this target has only a log likelihood. Leave `method` out, to use tj.Atlas()."
        )
    return min(2 if method.compactness == "curvature" else 1, model.highest_order)


class _Seeds(NamedTuple):
    """The base points, each with its mini-distribution."""

    x: jax.Array
    theta: jax.Array
    log_fit: jax.Array
    log_rest: jax.Array
    mini: Mini


class _Samples(NamedTuple):
    x: jax.Array
    theta: jax.Array
    log_weight: jax.Array
    moved: jax.Array
    rest_change: jax.Array


class _Audit(NamedTuple):
    epsilon: jax.Array
    mismatch: jax.Array
    error: jax.Array
    undefined: jax.Array
    climb: jax.Array  # the gain in log density that a Gauss-Newton step often brings a base point
    calls: jax.Array


@stage(work="model", static=("num_samples", "batcher"))
def project(
    key: jax.Array, model: Model, base: Base, method: Projection, num_samples: int, batcher: Batcher
) -> Draws:
    thin_key, audit_key, draw_key = jax.random.split(key, 3)
    base = thin(thin_key, base, min(method.max_base, num_samples))
    count, size = base.points.shape
    weights = jnp.ones(count) if base.weights is None else base.weights / base.weights.mean()
    order = order_of(method, model)
    coordinates = Coordinates(model, method.boundary == "normal")
    seeds, ran = _seed(model, coordinates, base.points, order, batcher)
    scale = minis.compactness_scale(seeds.mini, method.compactness)

    # Below this compactness the weights alone would waste about a third of the samples.
    loosest = 0.7 * size**0.5

    def compactness(epsilon: jax.Array) -> jax.Array:
        floor = 0.1 * loosest if method.epsilon is None else 0
        return minis.admissible(seeds.mini, jnp.maximum(scale / epsilon, floor))

    audit = _auditor(audit_key, model, coordinates, seeds, weights, compactness, batcher)
    if method.epsilon is None:
        widest = jnp.minimum(jnp.median(scale) / loosest, 0.1 * jnp.median(scale / seeds.mini.metric_term))
        found = _tune(audit, widest, count)
    else:
        found = audit(jnp.asarray(method.epsilon, scale.dtype))

    theta, log_weights, moved, ratios = _draw(
        draw_key, model, coordinates, seeds, compactness(found.epsilon), num_samples, batcher
    )
    # When the count does not divide the samples, the points with one sample more must not weigh more.
    each = (num_samples - jnp.arange(count) + count - 1) // count
    log_weights += jnp.resize(jnp.log(weights * each[0] / each), (num_samples,))

    log_density = seeds.log_fit + seeds.log_rest
    middle, high = jnp.quantile(log_density, jnp.array([0.5, 0.9]))
    status = (
        flag(Fault.BASE_NOT_FINITE, ~jnp.isfinite(log_density).all())
        | flag(Fault.FOREIGN_BASE, jnp.maximum(high - middle, found.climb) > 6 + size)
        | flag(Fault.LARGE_ERROR, ~(found.error < _ERROR_LIMIT))
        | flag(Fault.UNDEFINED_REGION, found.undefined)
        | flag(Fault.NOT_SPREAD, moved.mean() < 0.25)
    )
    calls = Calls(found.calls).plus(derivatives.cost(model, order), ran)
    how = derivatives.describe(model, order)
    return Draws(
        theta,
        log_weights,
        found.error,
        status,
        calls,
        how,
        epsilon=found.epsilon,
        error_ratios=ratios if order == 2 else None,
    )


def _seed(
    model: Model, coordinates: Coordinates, theta: jax.Array, order: int, batcher: Batcher
) -> tuple[_Seeds, Any]:
    count, size = theta.shape
    domain = coordinates.domain
    x = jax.vmap(coordinates.from_model)(theta)
    frame = fit_frame(domain.around(x).wrap(x), jnp.ones(count, bool), domain)

    def reduce(x: jax.Array) -> Tangent:
        # F_II depends on the axes, so they may be scaled but not turned.
        basis = jnp.diag(frame.spread)
        rows = derivatives.expand(model, coordinates.residual, x, basis, frame.scale, order, domain)
        return reduce_to_tangent(rows, size, model.observation.signature)

    tangents, ran = batcher.map(reduce, x, derivatives.working_bytes(model, order))
    mini = jax.vmap(minis.whiten, (0, None))(tangents, domain.width / 2 / frame.spread)
    mini = mini._replace(inverse_root=frame.spread[:, None] * mini.inverse_root)
    log_rest, _ = batcher.map(coordinates.log_rest, theta, model.call_bytes)
    return _Seeds(x, theta, tangents.log_fit, log_rest, mini), ran


def _draw(
    key: jax.Array,
    model: Model,
    coordinates: Coordinates,
    seeds: _Seeds,
    compactness: jax.Array,
    num_samples: int,
    batcher: Batcher,
) -> list[jax.Array]:
    """Samples from each base point in turn, with their log weights, whether they moved, and error ratios."""
    (count, size), seed = seeds.x.shape, chance.seed_of(key)
    rounds = -(-num_samples // count)
    # A noise that varies takes as much memory for each sample as the data do.
    blocks = rounds if model.observation.noise_varies else -(-rounds // _BLOCK)
    length = -(-rounds // blocks)

    def one_block(index: jax.Array) -> tuple[jax.Array, ...]:
        own, c = take((seeds, compactness), index % count)
        z = chance.quick_normal(chance.fold(seed, index), (size, length)) * jax.lax.rsqrt(c)
        samples = jax.vmap(partial(_step, coordinates, own, c), 1)(z)
        ratio = jnp.where(samples.moved, jax.vmap(partial(minis.error_ratio, own.mini, c), 1)(z), 0)
        return samples.theta, samples.log_weight, samples.moved, ratio

    def in_turn(part: jax.Array) -> jax.Array:
        by_round = part.reshape(blocks, count, *part.shape[1:]).swapaxes(1, 2)
        return jax.lax.collapse(by_round, 0, 3)[:num_samples]

    sample_bytes = 128 * size + model.call_bytes * model.observation.noise_varies
    return list(map(in_turn, batcher.map(one_block, jnp.arange(blocks * count), length * sample_bytes)[0]))


def _step(coordinates: Coordinates, seed: _Seeds, compactness: jax.Array, z: jax.Array) -> _Samples:
    """One sample. The base follows the whole density, so what the residual omits enters as a ratio."""
    x = seed.x + matmul(seed.mini.inverse_root, z)
    theta = coordinates.to_model(x)
    rest_change = coordinates.log_rest(theta) - seed.log_rest
    log_weight = minis.log_weight(seed.mini, compactness, z) + rest_change
    moved = seed.mini.usable & coordinates.contains(x, theta) & jnp.isfinite(log_weight)
    return _Samples(
        jnp.where(moved, x, seed.x),
        jnp.where(moved, theta, seed.theta),
        jnp.where(moved, log_weight, 0),
        moved,
        jnp.where(moved, rest_change, 0),
    )


def _auditor(
    key: jax.Array,
    model: Model,
    coordinates: Coordinates,
    seeds: _Seeds,
    weights: jax.Array,
    compactness: Callable[[jax.Array], jax.Array],
    batcher: Batcher,
) -> Callable[[jax.Array], _Audit]:
    """A function that measures the linearisation error at a few samples, for any epsilon."""
    pick_key, normal_key = jax.random.split(key)
    picked = stratified_indices(pick_key, weights, _PROBES)
    probes = take(seeds, picked)
    normal = jax.random.normal(normal_key, probes.x.shape)
    # A few base points also try Gauss-Newton steps of several lengths, which gain little for true draws.
    climbers = take(probes, np.repeat(np.arange(0, _PROBES, _PROBES // _CLIMBERS), len(_STRIDES)))
    uphill = -climbers.mini.offset * jnp.tile(jnp.array(_STRIDES), _CLIMBERS)[:, None]
    climbed = jax.vmap(partial(_step, coordinates))(climbers, jnp.full(len(uphill), jnp.inf), uphill)

    def audit(epsilon: jax.Array) -> _Audit:
        c = compactness(epsilon)[picked]
        z = normal / jnp.sqrt(c)[:, None]
        samples = jax.vmap(partial(_step, coordinates))(probes, c, z)
        if model.callable_anywhere:
            true, ran = batcher.map(coordinates.log_fit, jnp.vstack([samples.x, climbed.x]), model.call_bytes)
            miss = true[:_PROBES] - probes.log_fit - minis.linear_change(probes.mini, z)
            gains = nan_to_impossible(true[_PROBES:] - climbers.log_fit + climbed.rest_change)
            climb = jnp.median(jnp.maximum(gains, 0).reshape(_CLIMBERS, -1).max(1))
        else:
            miss = jax.vmap(_miss_per_square, (None, 0))(seeds, probes) * (z**2).sum(1)
            ran, climb = 0, jnp.zeros(())
        miss = jnp.where(samples.moved, nan_to_impossible(miss), 0)
        mismatch = jnp.minimum(jnp.abs(miss) + 0.25 * samples.rest_change**2, 2).mean()
        error = audited_error(samples.log_weight, samples.log_weight + miss)
        return _Audit(epsilon, mismatch, error, jnp.isinf(miss).any(), climb, jnp.int32(ran))

    return audit


def _miss_per_square(seeds: _Seeds, probe: _Seeds) -> jax.Array:
    """With no function to call, the error at the nearest other base point stands in, scaled as distance^2."""
    z = matmul(seeds.x - probe.x, invert(probe.mini.inverse_root).T)
    squares = (z**2).sum(1)
    # Very near points would show only rounding.
    nearest = jnp.argmin(jnp.where(squares > 1e-2, squares, jnp.inf))
    miss = seeds.log_fit[nearest] - probe.log_fit - minis.linear_change(probe.mini, z[nearest])
    return miss / squares[nearest]


def _tune(audit: Callable[[jax.Array], _Audit], widest: jax.Array, count: int) -> _Audit:
    """The error of a linearisation grows in proportion to epsilon, so each round rescales it."""
    # The mean error in log density to aim at. Like a kernel's bias, it should fall as the base grows.
    goal = 0.1 * min(200 / count, 1) ** 0.4

    def refine(epsilon: jax.Array, _: None) -> tuple[jax.Array, _Audit]:
        found = audit(epsilon)
        return jnp.minimum(epsilon * goal / found.mismatch, widest), found

    _, audits = jax.lax.scan(refine, widest, length=_TUNING_ROUNDS)
    return take(audits, -1)._replace(calls=audits.calls.sum())
