"""Cholesky factors of the noise's covariance, fixed or a function of the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import singly
from tangentjax._core.status import warn
from tangentjax._core.trees import PyTree, float_dtype, is_traced
from tangentjax._target.likelihoods.likelihood import Noise
from tangentjax._target.model import Model
from tangentjax._target.space.layout import array_module
from tangentjax._tracing.factorising import cholesky
from tangentjax._tracing.program import Program

_ASYMMETRY = 1e-5  # in correlation, which float32 can leave
_NUM_PROBES = 32  # points over the prior at which a covariance function is tried
_CURE = (
    "Keep variances positive and correlations within (-1, 1) by the prior, and add a little to the diagonal "
    "of a smooth kernel."
)


def _without(cov: Any, exclude: PyTree) -> Any:
    """Excluded points are marginalised out."""
    left_out, xp = [leaf.ravel() for leaf in jax.tree.leaves(exclude)], array_module(cov, exclude)
    if [leaf.shape for leaf in left_out] != [(len(cov),)]:
        return cov
    return xp.where(left_out[0] | left_out[0][:, None], xp.eye(len(cov), dtype=cov.dtype), cov)


def _checked(cov: Any, factor: Any) -> Any:
    xp = array_module(cov, factor)
    scale = xp.sqrt(xp.abs(xp.diag(cov)))
    symmetric = (xp.abs(cov - cov.conj().T) <= _ASYMMETRY * scale * scale[:, None]).all()
    # A singular matrix can slip through on rounding, with a pivot that is all noise.
    solid = (xp.abs(xp.diag(factor)) ** 2 > 4 * xp.finfo(cov.dtype).eps * scale**2).all()
    return xp.where(symmetric & solid, factor, xp.nan)


def fixed_factor(cov: Any, exclude: PyTree) -> Any:
    """The lower factor, NaN if there is none."""
    cov = _without(cov, exclude)
    if is_traced(cov):
        return _checked(cov, singly(jnp.linalg.cholesky)(cov))
    try:
        return _checked(cov, np.linalg.cholesky(cov.astype(np.result_type(cov, float))))
    except np.linalg.LinAlgError:
        return np.full_like(cov, np.nan)


def varying_factor(cov: jax.Array, excluded: jax.Array | None) -> jax.Array:
    """The same for a real matrix, with derivatives of any order that give LAPACK one matrix at a time."""
    cov = _without(cov.astype(float_dtype()), excluded)
    return _checked(cov, cholesky(cov))


def check_definite(model: Model, start: Any) -> None:
    """Raises if a covariance function has no factor at the start, and warns if it has none elsewhere.

    Such points have no density, which would otherwise cut the prior in silence.
    """
    parts = model.likelihood if model.observer is None else model.observer.held  # as a joint target's are
    noises = [x for x in jax.tree.leaves(parts, lambda part: isinstance(part, Noise)) if isinstance(x, Noise)]
    for factor in (noise.cov_factor for noise in noises):
        if isinstance(factor, Program) and not is_traced((factor, model.prior, model.coordinates, start)):
            _check_factor(factor, model, start)


def _check_factor(factor: Program, model: Model, start: Any) -> None:
    lower, upper, start = (np.asarray(x, float) for x in (model.domain.lower, model.domain.upper, start))
    moments = (
        np.full((2, model.size), np.nan) if model.prior.moments is None else np.asarray(model.prior.moments)
    )
    centre, spread = np.where(np.isfinite(moments), moments, [start, np.abs(start) / 4])
    rng, bounded = np.random.default_rng(0), np.isfinite(upper - lower)
    anywhere = np.where(bounded, lower, 0) + np.where(bounded, upper - lower, 0) * rng.random(
        (_NUM_PROBES, model.size)
    )
    near = centre + spread * rng.standard_normal(anywhere.shape)
    points = np.where(bounded, anywhere, np.where((near > lower) & (near < upper), near, start))
    points = np.vstack([start, points]).astype(float_dtype())

    def examine(held: tuple[Program, Model], points: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jnp.isfinite(held[0](theta)).all(), jnp.isfinite(held[1].prior.log_density(theta))

        has_factor, has_prior = jax.lax.map(one, points)
        return has_prior & ~has_factor, jax.vmap(held[1].coordinates.to_user)(points)

    fails, users = Program.trace(examine, (factor, model), points).evaluate(points)
    if not fails.any():
        return
    cause = f"`cov` is not symmetric and positive definite at {model.layout.in_words(users[fails.argmax()])}"
    if fails[0]:
        raise ValueError(f"{cause}, where the search starts. {_CURE}")
    warn(
        f"{cause}, nor at about {fails[1:].mean():.0%} of the prior's range. The density is taken as zero "
        f"there, which cuts the prior and lowers the evidence. {_CURE}"
    )
