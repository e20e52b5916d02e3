"""Local models that are updated from a step's two ends, in place of new derivatives."""

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import add_roots, cholesky
from tangentjax._core.linalg import diagonal_matrix, matmul, outer
from tangentjax._core.trees import settings
from tangentjax._geometry.local import Local, prior_slope
from tangentjax._geometry.metrics import metric_of
from tangentjax._target.model import Model, nan_to_impossible


def broyden(
    model: Model, here: Local, rows: jax.Array, scale: jax.Array, theta: jax.Array
) -> tuple[Local, jax.Array]:
    """The local model at `theta` and its rows, from one call and the `rows` of `here`, in units of `scale`.

    The Jacobian takes the least change, in the metric, that explains the new value (Broyden 1965).
    """
    metric, step, root = metric_of(model), (theta - here.theta) / scale, here.root * scale
    outputs, white = metric.outputs(model, theta), matmul(root, step)
    miss, share = outputs - rows[0] - matmul(step, rows[1:]), matmul(white, root) / (white**2).sum()
    root = metric.secant_root(root, rows, miss, share)
    rows = jnp.concatenate([outputs[None], rows[1:] + outer(share, miss)])
    log_fit, slope = metric.fit_and_slope(model, rows, theta, scale)
    slope += prior_slope(model.prior, theta, scale)
    log_density = nan_to_impossible(log_fit + model.prior.log_density(theta))
    return Local(theta, log_density, slope / scale, root / scale), rows


@settings
class DampedBFGS:
    """Learns a metric from the change in the gradient (Powell 1978)."""

    least_curvature: float = 0.2  # along a step, as a share of the old
    most_curvature: float = 100.0  # the same: a wild step meets curvature that says nothing of this place
    first_step: float = 0.1  # of each parameter's size

    def first_root(self, reached: Local, size: jax.Array, tether: jax.Array) -> jax.Array:
        precision = jnp.abs(reached.gradient) / (self.first_step * size) + 1 / size**2 + tether**2
        return add_roots(reached.root, diagonal_matrix(jnp.sqrt(precision)))

    def next_root(self, old: Local, reached: Local, scale: jax.Array) -> jax.Array:
        root, step, least = old.root * scale, (reached.theta - old.theta) / scale, self.least_curvature
        metric = matmul(root.T, root)
        change, expected = (old.gradient - reached.gradient) * scale, matmul(metric, step)
        found, foreseen = (change * step).sum(), (expected * step).sum()
        trust = jnp.where(found < least * foreseen, (1 - least) * foreseen / (foreseen - found), 1)
        trust = jnp.minimum(trust, self.most_curvature * foreseen / jnp.abs(found))
        change = trust * change + (1 - trust) * expected
        metric += outer(change, change) / (change * step).sum() - outer(expected, expected) / foreseen
        updated = cholesky(metric).T / scale
        return jnp.where(jnp.isfinite(updated).all(), updated, old.root)
