"""What a network is trained to lower. Misses count linearly, so that no few examples decide the fit."""

import jax
import jax.numpy as jnp

from tangentjax._core.trees import settings
from tangentjax._surrogate.decoder import Code


@settings
class Losses:
    least_say: float  # of an example, beside one of the mean weight
    scores_say: float  # of the miss in the scores, beside the miss in the log fit that follows from it
    no_weight: float = -12.0  # log weight, below which any value is as good as another
    small_miss: float = 0.1  # beyond which the loss is linear
    opening_miss: float = 3.0  # the same for the opening loss
    opening_depth: float = -50.0  # the least log weight in that

    def of_log_weights(self, found: jax.Array, true: jax.Array) -> jax.Array:
        """An example counts as the larger of its two weights, up to a limit."""
        miss = jnp.where(true < self.no_weight, jnp.maximum(found - self.no_weight, 0), found - true)
        say = jnp.exp(jnp.minimum(jnp.maximum(jax.lax.stop_gradient(found), true), 1)) + self.least_say
        return (say * jnp.sqrt(miss**2 + self.small_miss**2)).mean()

    def of_codes(self, outputs: jax.Array, true: Code, log_weights: jax.Array) -> jax.Array:
        """The first output is for the rest. The likelihood enters by its slopes, and is never run."""
        misses = outputs[:, 1:] - true.scores
        in_log_fit = (misses * true.slopes).sum(1) + outputs[:, 0] - true.rest
        lengths = [jnp.sqrt(squares + self.small_miss**2) for squares in (in_log_fit**2, (misses**2).sum(1))]
        say = (jnp.exp(jnp.minimum(log_weights, 1)) + self.least_say) * true.scores.any(1)
        # Far below the posterior the slopes are huge, and it is enough that the scores are roughly right.
        return (say * ((log_weights > self.no_weight) * lengths[0] + self.scores_say * lengths[1])).mean()

    def opening(self, outputs: jax.Array, true: Code, log_weights: jax.Array) -> jax.Array:
        """Least squares, in which the examples that lie beside the posterior count most.

        On a thin sheet a score is a small remainder of large terms, and looks like noise. Only those examples
        show its trend, and without them a network may never begin to learn it.
        """
        squares = ((outputs[:, 1:] - true.scores) ** 2).sum(1)
        say = true.scores.any(1) & (log_weights > self.opening_depth)
        return (say * self.opening_miss * jnp.sqrt(squares + self.opening_miss**2)).mean()
