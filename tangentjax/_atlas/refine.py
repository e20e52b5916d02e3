"""Adds charts where the true values show the surrogate to be worst."""

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import cholesky
from .._core.linalg import log_abs_diagonal
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.charts import Chart
from .._target.model import nan_to_impossible
from .sampling import Probes, Survey, log_suspicion, spread_out
from .surrogate import Surrogate

# A chart is taken to be at a pole if the surrogate was this much too high in log density, and its
# patch is this many times smaller than the nearest chart's.
_FALSE_HEIGHT, _POLE_SHRINKAGE = 3.0, 5.0


@stage(static_argnames="count")
def place_charts(
    surrogate: Surrogate, found: Survey, probes: Probes | None, truth: jax.Array | None, count: int
) -> tuple[jax.Array, jax.Array]:
    """Points in the window where the surrogate does most harm, and how many of them are worth a chart."""
    log_total = jax.nn.logsumexp(found.log_weights)
    if probes is None or truth is None:
        index = jax.lax.top_k(log_suspicion(found).astype(jnp.float32), 4 * count)[1]
        harm = total = jnp.exp(log_suspicion(found)[index] - log_total)
    else:
        index = probes.draws
        log_true = nan_to_impossible(truth + found.log_ratio[index])
        top = jnp.maximum(log_total, log_true.max())
        harm = (jnp.exp((log_true - top) / 2) - jnp.exp((found.log_weights[index] - top) / 2)) ** 2
        harm = jnp.where(jnp.isfinite(truth), harm, 0)
        total = harm / jnp.exp(probes.log_inclusion)
    x, estimate = found.x[index], found.estimate
    metric = surrogate.reach[estimate.nearest[index]]
    # The root keeps a single huge fault from taking every chart.
    chosen, useful = spread_out(x, metric, estimate.distance[index], jnp.sqrt(harm), count)
    theta = surrogate.window.wrap(found.theta[index[chosen]])
    # An error this small is lost in the Monte Carlo error of 100,000 samples, and is not worth a chart.
    negligible = 0.0025 * min(x.shape[1], 5)
    return theta, jnp.where(total.sum() / 2 > negligible**2, useful.sum(), 0)


@stage
def add_charts(surrogate: Surrogate, slot: jax.Array, new: Chart) -> Surrogate:
    """Near a pole a chart reaches almost nowhere, and would leave a false peak around it standing.

    Such a chart keeps only its true value, and takes the reach of the chart that invented the peak.
    """
    before = surrogate.estimate(new.centre, Batcher())
    borrowed = surrogate.charts.metric[before.nearest]
    shrinkage = jnp.exp(log_abs_diagonal(cholesky(new.metric)) - log_abs_diagonal(cholesky(borrowed)))
    flat = new.valid & (before.log_fit - new.log_fit > _FALSE_HEIGHT) & (shrinkage > _POLE_SHRINKAGE)
    return surrogate.with_charts(
        slot,
        choose(
            flat,
            new._replace(metric=borrowed, fisher=surrogate.charts.fisher[before.nearest], flat=flat),
            new,
        ),
    )
