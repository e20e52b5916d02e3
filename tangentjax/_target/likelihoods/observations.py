"""What one point of the parameters says of each datum. Checks, plots and exports read this; a run does not.

A correlated datum's log likelihood is conditional on all the others, as leave-one-out needs (Sundararajan and
Keerthi 2001).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import invert_lower, solve_lower, solve_triangular
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import record, static
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.likelihood import Likelihood, Noise
from tangentjax._target.likelihoods.noise import Censored, Gaussian, NoiseLaw, StudentT
from tangentjax._tracing.program import Program

PLAIN_RESIDUAL = "data - prediction"


@record
class Observation:
    """One real array of data. Each field has its shape, or is None where the likelihood does not give it."""

    data: Any
    counts: Any  # false where a point is left out
    log_likelihood: Any = None  # without the last axes, if one term covers those
    expected: Any = None
    sigma: Any = None
    limit: Any = None  # 1 at an upper limit, -1 at a lower one, and otherwise 0
    residual: Any = None
    conditional: tuple[Any, Any] | None = None  # the mean and deviation given the other points
    replica: Any = None  # a draw of new data
    misfits: tuple[Any, Any] | None = None  # the terms of the deviance, of the data and of the replica
    name: str = static(default="")
    part: str = static(default="")  # "real" or "imaginary", of a complex array
    residual_kind: str = static(default=PLAIN_RESIDUAL)
    is_gaussian: bool = static(default=False)


class Report(NamedTuple):
    observations: list[Observation]
    log_likelihood: jax.Array  # normalised
    unseen: tuple[jax.Array, ...] = ()  # its terms that are of none of those data


class Observer:
    """The interface. A subclass is a pytree."""

    def __call__(self, prediction: jax.Array, theta: jax.Array, key: jax.Array) -> Report:
        raise NotImplementedError


def under_law(
    law: NoiseLaw, prediction: Any, data: Any, sigma: Any, counts: Any, key: jax.Array
) -> Observation:
    """Independent noise."""
    prediction = jnp.where(counts, prediction, 0.5)  # valid under every law
    replica: Any = law.draw(key, prediction, sigma)
    residual = law.residual(prediction, data, sigma)
    again = None if replica is None else law.residual(prediction, replica, sigma)
    limit = None
    if isinstance(law, Censored):
        # A new value would be reported as the same limit, on whichever side of it it fell.
        limit, is_below = 1.0 * law.upper - 1.0 * law.lower, replica < data
        sides = Censored((limit != 0) & is_below, (limit != 0) & ~is_below)
        again = sides.residual(prediction, jnp.where(limit != 0, data, replica), sigma)
    return Observation(
        data,
        counts,
        law.log_constant(data, sigma) - residual**2 / 2,
        law.mean(prediction, sigma),
        sigma if isinstance(law, Gaussian | StudentT | Censored) else None,
        limit,
        -residual,
        None,
        replica,
        None if again is None else (residual**2, again**2),
        residual_kind="residual / sigma" if isinstance(law, Gaussian) else "deviance residual",
        is_gaussian=isinstance(law, Gaussian),
    )


def under_covariance(
    prediction: Any, data: Any, factor: Any, counts: Any, key: jax.Array, is_fitted: bool
) -> Observation:
    """Correlated normal noise. A fitted covariance is a Gaussian process, which explains the data too."""
    white = solve_lower(factor, jnp.where(counts, data - prediction, 0))
    spread = 1 / jnp.linalg.norm(invert_lower(factor), axis=0)
    surprise = spread * solve_triangular(factor, white, lower=True, transposed=True)
    noise = jax.random.normal(key, white.shape, white.dtype)
    return Observation(
        data,
        counts,
        Gaussian().log_constant(data, spread) - surprise**2 / 2,
        prediction,
        None if is_fitted else jnp.linalg.norm(factor, axis=1),
        None,
        white,
        (data - spread * surprise, spread) if is_fitted else None,
        prediction + matmul(factor, noise),
        (white**2, noise**2),
        residual_kind="whitened residual",
        is_gaussian=True,
    )


def by_leaf(flat: Observation, ambient: Ambient) -> list[Observation]:
    """From arrays that are flat as the prediction is."""
    observations, start = [], 0
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, (ambient.size,)), flat)
    for path, shape, is_complex in zip(ambient.paths, ambient.shapes, ambient.is_complex, strict=True):
        for part in ("real", "imaginary") if is_complex else ("",):
            span = slice(start, start := start + math.prod(shape))
            own = jax.tree.map(lambda x, span=span, shape=shape: x[span].reshape(shape), flat)
            observations.append(dataclasses.replace(own, name=path, part=part))
    return observations


@record
class OfLikelihood(Observer):
    """For a likelihood that holds all that is known of its data."""

    likelihood: Likelihood

    def __call__(self, prediction: jax.Array, theta: jax.Array, key: jax.Array) -> Report:
        noise = self.likelihood
        total = noise.log_fit(prediction, theta) + noise.log_fixed(theta)
        if not isinstance(noise, Noise) or noise.signature is not None:
            return Report([], total, (total,))
        if (factor := noise._factor(theta)) is None:
            flat = under_law(noise.law, prediction, noise.data, noise._sigma(theta), noise.counts, key)
        else:
            flat = under_covariance(prediction, noise.data, factor, noise.counts, key, noise.noise_varies)
        return Report(by_leaf(flat, noise.ambient), total)


@record
class OfFunction(Observer):
    """For the user's own `likelihood`, from which nothing can be drawn."""

    report: Program  # of the prediction and `theta`

    def __call__(self, prediction: jax.Array, theta: jax.Array, key: jax.Array) -> Report:
        return self.report(prediction, theta)
