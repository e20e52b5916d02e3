"""Adds charts where the true values show the surrogate to be worst."""

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import cholesky
from .._core.linalg import largest, log_abs_diagonal
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.charts import Chart
from .._target.model import nan_to_impossible
from .options import Sizes
from .probing import Probes
from .sampling import Survey, log_suspicion, spread_out
from .surrogate import Surrogate

# A chart is taken to be at a pole if the surrogate was this much too high in log density, and its
# patch is this many times smaller than the nearest chart's.
_FALSE_HEIGHT, _POLE_SHRINKAGE = 3.0, 5.0


@stage(static_argnames="sizes")
def place_charts(
    surrogate: Surrogate,
    found: Survey,
    probes: Probes | None,
    truth: jax.Array | None,
    number: jax.Array,
    sizes: Sizes,
) -> tuple[jax.Array, jax.Array]:
    """Points in the window where the surrogate does most harm, and how many of them are worth a chart."""
    log_total, count = jax.nn.logsumexp(found.log_weights), sizes.new_charts
    if probes is None or truth is None:
        points = found.rows(largest(log_suspicion(found), 4 * count))
        harm = total = jnp.exp(log_suspicion(points) - log_total)
    else:
        points = probes.points
        log_true = nan_to_impossible(truth + points.log_ratio)
        top = jnp.maximum(log_total, log_true.max())
        harm = (jnp.exp((log_true - top) / 2) - jnp.exp((points.log_weights - top) / 2)) ** 2
        harm = jnp.where(jnp.isfinite(truth), harm, 0)
        total = harm / jnp.exp(probes.log_inclusion)
    metric = surrogate.reach[points.estimate.nearest]
    # The root keeps a single huge fault from taking every chart.
    chosen, useful = spread_out(points.x, metric, points.estimate.distance, jnp.sqrt(harm), count)
    theta = surrogate.window.wrap(points.theta[chosen])
    # An error this small is lost in the Monte Carlo error of 100,000 samples, and is not worth a chart.
    negligible = 0.0025 * min(theta.shape[1], 7)
    return theta, jnp.int32(
        useful.sum() * ((total.sum() / 2 > negligible**2) & (number < sizes.chart_rounds))
    )


@stage(static_argnames="sizes")
def add_charts(surrogate: Surrogate, new: Chart, number: jax.Array, sizes: Sizes) -> Surrogate:
    """Near a pole a chart reaches almost nowhere, and would leave a false peak around it standing.

    Such a chart is marked flat, and takes the reach of the chart that invented the peak.
    """
    before = surrogate.estimate(new.centre, Batcher())
    borrowed = surrogate.charts.metric[before.nearest]
    shrinkage = jnp.exp(log_abs_diagonal(cholesky(new.metric)) - log_abs_diagonal(cholesky(borrowed)))
    flat = new.valid & (before.log_fit - new.log_fit > _FALSE_HEIGHT) & (shrinkage > _POLE_SHRINKAGE)
    return surrogate.with_charts(
        sizes.base_charts + number * sizes.new_charts,
        choose(
            flat,
            new._replace(metric=borrowed, fisher=surrogate.charts.fisher[before.nearest], flat=flat),
            new,
        ),
    )
