"""Finds the sites that can be integrated out, by trying the model along random lines.

A mistake here costs efficiency and no accuracy, since each sample is weighed by the model itself.
"""

from typing import NamedTuple

import jax
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.trees import is_traced, settings
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._search.region import Region
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.model import Model

_STENCIL = np.linspace(0, 1, 5)


class Finding(NamedTuple):
    linear: tuple[int, ...] = ()  # working coordinates; none if integrating them out would not pay
    calls: int = 0


@stage
def _terms(evaluator: Evaluator, theta: jax.Array) -> tuple[jax.Array, ...]:
    """At each point: the prediction, the residual, and the rest of the log density."""

    def at(model: Model, point: jax.Array) -> tuple[jax.Array, ...]:
        assert isinstance(model.likelihood, LeastSquares)
        prediction = model.predict(point)
        both = model.likelihood.residual_and_varying(prediction, point)
        return prediction, both[:-1], both[-1] + model.prior.log_smooth(point)

    return evaluator.map(at, theta)[0]


@stage
def _straight_for_the_user(model: Model, ends: jax.Array) -> jax.Array:
    first, last = jax.vmap(model.coordinates.to_free)(ends)
    return jax.vmap(lambda share: model.coordinates.from_user(first + share * (last - first)))(_STENCIL)


def _vanishes(values: np.ndarray, order: int, epsilon: float) -> bool:
    """Whether the differences of this order do, beside the values' own size."""
    return np.isfinite(values).all().item() and bool(
        (np.abs(np.diff(values, order, 0)) <= 1000 * epsilon * np.abs(values).max()).all()
    )


@settings
class Detector:
    most_others: int = 8  # that the atlas is then left with
    most_linear: int = 256  # since each point of the others costs a Jacobian in them all, and its factors

    def find(self, evaluator: Evaluator, init: jax.Array) -> Finding:
        model = evaluator.model
        if (
            is_traced((model, init))
            or not isinstance(model.likelihood, LeastSquares)
            or model.likelihood.signature is not None
            or model.derivatives != "forward"
            or model.size > self.most_linear + self.most_others
        ):
            return Finding()
        with jax.core.eval_context():
            return self._find(evaluator.one_at_a_time, init)

    def _find(self, evaluator: Evaluator, init: jax.Array) -> Finding:
        model, sizes, calls = evaluator.model, np.array(evaluator.model.prior.sizes), 0
        unit = np.random.default_rng(0).uniform(0.25, 0.75, (2, model.size)).astype(init.dtype)
        ends, sites = (
            np.asarray(Region.of(model.prior, init).at(unit)),
            np.repeat(np.arange(len(sizes)), sizes),
        )
        is_open = np.isinf(np.asarray(model.domain.lower)) & np.isinf(np.asarray(model.domain.upper))
        linear, others = np.zeros(model.size, bool), 0
        for site in np.argsort(-sizes, kind="stable"):
            trial, passes = linear | (sites == site), False
            if is_open[trial].all():
                theta = (ends[0] + _STENCIL[:, None] * (ends[1] - ends[0]) * trial).astype(init.dtype)
                _, residual, rest = map(np.asarray, _terms(evaluator, theta))
                rest, calls = rest + (theta[:, trial] ** 2).sum(1) / 2, calls + len(theta)
                passes = _vanishes(residual, 2, model.epsilon) and _vanishes(rest, 1, model.epsilon)
            linear, others = (trial, others) if passes else (linear, others + sizes[site])
            if others > self.most_others:
                return Finding((), calls)
        if not others:
            return Finding((), calls)
        # A prediction that is a low polynomial, as a regression's is, makes no rugged landscape to search.
        prediction = np.asarray(_terms(evaluator, _straight_for_the_user(model, ends))[0])
        is_tame = _vanishes(prediction, 4, model.epsilon)
        return Finding(() if is_tame else tuple(np.flatnonzero(linear).tolist()), calls + len(_STENCIL))
