"""A run's surrogates, from the quickest to train to the most able. The one at a `level` is in use."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._core.trees import PyTree, is_traced, record, static, switch
from tangentjax._geometry.whitening import Whitening
from tangentjax._surrogate.decoder import Decoder
from tangentjax._surrogate.surrogate import Context, Lesson, Surrogate
from tangentjax._target.model import Model

_POINTS, _POINT_BYTES = 512, 2048  # at a time, and for each beside its decoding


@record
class Emulator:
    states: dict[str, PyTree]  # by name
    decoder: Decoder | None
    surrogates: tuple[Surrogate, ...] = static()

    @classmethod
    def blank(cls, surrogates: tuple[Surrogate, ...], size: int, scores: int, entries: int) -> "Emulator":
        """With `scores`, it has a decoder for predictions of so many `entries`."""
        states = {each.name: each.init(size, scores) for each in surrogates}
        return cls(states, Decoder.blank(scores, entries) if scores else None, surrogates)

    def is_calibrated(self, level: Any) -> Any:
        flags = tuple(each.is_calibrated for each in self.surrogates)
        return jnp.array(flags)[level] if is_traced(level) else np.bool_(flags[level])

    def _context(self, model: Model, whitening: Whitening) -> Context:
        return Context(
            whitening, model.domain, self.decoder, None if self.decoder is None else model.likelihood
        )

    def train(
        self, key: jax.Array, level: Any, lesson: Lesson, model: Model, whitening: Whitening
    ) -> "Emulator":
        def with_trained(each: Surrogate) -> Emulator:
            state = each.train(key, self.states[each.name], lesson, self._context(model, whitening))
            return dataclasses.replace(self, states=self.states | {each.name: state})

        return switch(level, [partial(with_trained, each) for each in self.surrogates])

    def predict(
        self,
        level: Any,
        points: tuple[jax.Array, jax.Array],
        count: Any,
        model: Model,
        whitening: Whitening,
        batcher: Batcher,
    ) -> tuple[jax.Array, jax.Array]:
        """The log fits and their uncertainties at the first `count` points, both whitened and plain."""
        branches = [partial(_predict, each, self.states[each.name], batcher) for each in self.surrogates]
        return switch(level, branches, points, count, self._context(model, whitening))


@stage(static=("batcher",))
def _predict(
    surrogate: Surrogate, state: PyTree, batcher: Batcher, points: PyTree, count: Any, context: Context
) -> tuple[jax.Array, jax.Array]:
    point_bytes = _POINT_BYTES + (0 if context.decoder is None else 8 * context.decoder.centre.nbytes)
    return batcher.map(
        lambda point: surrogate.predict(state, point[0], point[1], context),
        points,
        point_bytes,
        count,
        _POINTS,
    )
