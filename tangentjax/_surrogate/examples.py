"""What a surrogate learns from: the true values that a run's audit takes anyway."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.selecting import shares
from tangentjax._evaluation.evaluator import PIECE, num_slots
from tangentjax._surrogate.decoder import Code

MOST_EXAMPLES = 98_304


class Examples(NamedTuple):
    x: jax.Array  # (slots, s), whitened
    log_fit: jax.Array  # (slots,), the model's own
    log_ratio: jax.Array  # (slots,), which makes that a log weight over the mean
    codes: Code | None  # in the same order, if there is a decoder

    @classmethod
    def blank(cls, size: int, scores: int) -> "Examples":
        slots, shapes = MOST_EXAMPLES + num_slots(size), ((scores,), (scores,), ())
        codes = Code(*(jnp.zeros((MOST_EXAMPLES + PIECE, *shape), jnp.float32) for shape in shapes))
        return cls(jnp.zeros((slots, size)), jnp.zeros(slots), jnp.zeros(slots), codes if scores else None)

    def weights(self, count: Any) -> jax.Array:
        """Of the first `count`, normalised. None counts for more than one of the mean weight."""
        filled = jnp.arange(len(self.x)) < count
        return shares(jnp.where(filled, jnp.minimum(self.log_fit + self.log_ratio, 0), -jnp.inf))
