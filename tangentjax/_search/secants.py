"""Local models that are updated from a step's two ends, in place of new derivatives."""

import jax
import jax.numpy as jnp

from .._core.factoring import cholesky
from .._core.linalg import diagonal_matrix, matmul, outer
from .._geometry.local import Local, add_roots, first_outputs, fit_and_slope, prior_slope, solve_root
from .._target.model import Model, nan_to_impossible

_LEAST_CURVATURE = 0.2  # of the old one along a step, in a BFGS update (Powell 1978)


def broyden(
    model: Model, here: Local, rows: jax.Array, scale: jax.Array, theta: jax.Array
) -> tuple[Local, jax.Array]:
    """The local model at `theta` and its rows, from one call and the `rows` of `here`, in units of `scale`.

    The Jacobian takes the least change, in the metric, that explains the new value (Broyden 1965).
    """
    step, root = (theta - here.theta) / scale, here.root * scale
    outputs, white = first_outputs(model, theta), matmul(root, step)
    miss, share = outputs - rows[0] - matmul(step, rows[1:]), matmul(white, root) / (white**2).sum()
    if model.observation.form == "squares":
        # The part of the miss in the tangent plane changes the root's rows, and the rest adds one.
        tangent = solve_root(root, matmul(rows[1:, :-1], miss[:-1]), transposed=True)
        normal = jnp.sqrt(jnp.maximum((miss[:-1] ** 2).sum() - (tangent**2).sum(), 0))
        root = add_roots(root + outer(tangent, share), normal * share[None])
    rows = jnp.concatenate([outputs[None], rows[1:] + outer(share, miss)])
    log_fit, slope = fit_and_slope(model, rows, theta, scale)
    slope += prior_slope(model.prior, theta, scale)
    log_density = nan_to_impossible(log_fit + model.prior.log_density(theta))
    return Local(theta, log_density, slope / scale, root / scale), rows


def bfgs_root(old: Local, reached: Local, scale: jax.Array) -> jax.Array:
    root, step = old.root * scale, (reached.theta - old.theta) / scale
    metric = matmul(root.T, root)
    change, expected = (old.gradient - reached.gradient) * scale, matmul(metric, step)
    found, foreseen = (change * step).sum(), (expected * step).sum()
    trust = jnp.where(
        found < _LEAST_CURVATURE * foreseen, (1 - _LEAST_CURVATURE) * foreseen / (foreseen - found), 1
    )
    # A wild step meets curvature that says nothing about this place.
    trust = jnp.minimum(trust, 100 * foreseen / jnp.abs(found))
    change = trust * change + (1 - trust) * expected
    metric += outer(change, change) / (change * step).sum() - outer(expected, expected) / foreseen
    updated = cholesky(metric).T / scale
    return jnp.where(jnp.isfinite(updated).all(), updated, old.root)


def opening_root(reached: Local, size: jax.Array, tether: jax.Array) -> jax.Array:
    """The first BFGS metric, in which a step is a small part of each parameter's `size`."""
    precision = 10 * jnp.abs(reached.gradient) / size + 1 / size**2 + tether**2
    return add_roots(reached.root, diagonal_matrix(jnp.sqrt(precision)))
