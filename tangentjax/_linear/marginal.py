"""The model of the other parameters, phi, and the way back to all of them.

Given phi the residual is r + J x, and x has a standard normal prior. So x is normal with the precision
1 + J'J, which is the Gauss-Newton metric, and its integral has a closed form.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import vmap_at_most
from tangentjax._core.factoring import singly, solve_lower, solve_triangular
from tangentjax._core.linalg import log_abs_diagonal, matmul
from tangentjax._core.stages import stage
from tangentjax._core.trees import take
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._posterior.draws import Draws
from tangentjax._target.likelihoods import splitting
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.model import Model, Prior, nan_to_impossible
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.layout import Layout
from tangentjax._tracing import probe
from tangentjax._tracing.program import Program, vector


class _Normal(NamedTuple):
    """Of x, given phi."""

    factor: jax.Array  # of the precision, lower triangular
    shift: jax.Array  # the factor's transpose times the mean
    log_fit: jax.Array  # with x integrated out


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Marginal:
    linear: tuple[int, ...]
    size: int

    @property
    def others(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.linear).astype(np.int32)

    @property
    def price(self) -> int:
        """Of one value of the marginal, in evaluations of the model."""
        return 1 + len(self.linear)

    def _whole(self, phi: jax.Array, x: jax.Array | None = None) -> jax.Array:
        order = np.argsort(np.r_[self.others, self.linear]).astype(np.int32)
        return jnp.append(phi, jnp.zeros(len(self.linear), phi.dtype) if x is None else x)[order]

    def _normal(self, model: Model, phi: jax.Array) -> _Normal:
        assert isinstance(model.likelihood, LeastSquares)
        theta, identity = model.domain.wrap(self._whole(phi)), jnp.eye(len(self.linear))
        here = model.likelihood.at(theta)
        residual, slope = jax.linearize(
            lambda x: here.residual(model.predict(self._whole(phi, x)), theta), jnp.zeros(len(identity))
        )
        rows = vmap_at_most(slope, model.most_passes, identity)
        factor = singly(jnp.linalg.cholesky)(identity + matmul(rows, rows.T))
        shift = -solve_lower(factor, matmul(rows, residual))
        # At the mean, since |r|^2 - |shift|^2 would cancel. An error in the mean counts only in second order.
        mean = solve_triangular(factor, shift, True, transposed=True)
        misfit = ((residual + matmul(mean, rows)) ** 2).sum() + (mean**2).sum()
        return _Normal(factor, shift, here.log_varying(theta) - misfit / 2 - log_abs_diagonal(factor))

    def _log_prior(self, prior: Prior, phi: jax.Array) -> jax.Array:
        return prior.log_smooth(self._whole(phi)) + len(self.linear) * math.log(2 * math.pi) / 2

    def reduced(self, model: Model) -> Model:
        others, prior, point, domain = (
            self.others,
            model.prior,
            vector(len(self.others)),
            model.domain.only(self.others),
        )
        moments, draws = take((prior.moments, prior.draws), (slice(None), others))
        raw = Program.trace(lambda model, phi: self._normal(model, phi).log_fit, model, point)
        split = splitting.scalar(raw, len(others))
        return Model(
            split.alpha,
            split.likelihood,
            Prior(domain, Program.trace(self._log_prior, prior, point), moments, draws=draws),
            Coordinates(domain),
            dataclasses.replace(Layout.of(point), periodic=domain.periodic),
            highest_order=2,
            call_bytes=probe.call_bytes(split.alpha.code),
            epsilon=model.epsilon,
            **probe.choose_route(split.alpha.code, "auto", True)._asdict(),
        )

    @stage
    def completed(self, key: jax.Array, evaluator: Evaluator, draws: Draws) -> Draws:
        """With a draw of x for each of phi. The weights change only if the model is not linear after all."""

        def complete(model: Model, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            (phi, z), normal = row, self._normal(model, row[0])
            theta = self._whole(phi, solve_triangular(normal.factor, normal.shift + z, True, transposed=True))
            expected = normal.log_fit + model.prior.log_smooth(self._whole(phi))
            expected += log_abs_diagonal(normal.factor) - (z**2).sum() / 2
            return theta, nan_to_impossible(model.log_density(theta) - expected)

        z, own_bytes = (
            jax.random.normal(key, (len(draws.samples), len(self.linear))),
            evaluator.model.call_bytes,
        )
        (theta, change), calls = evaluator.map(
            complete, (draws.samples, z), cost=Calls(self.price + 1), extra_bytes=self.price * own_bytes
        )
        log_weights, status = draws.log_weights + change, draws.status
        if draws.outskirts is not None:
            status |= draws.outskirts.faults(
                Coordinates(evaluator.model.domain.only(self.others)), draws.samples, log_weights
            )
        return dataclasses.replace(
            draws,
            samples=theta,
            log_weights=log_weights,
            log_evidence=draws.log_evidence
            + jax.nn.logsumexp(log_weights)
            - jax.nn.logsumexp(draws.log_weights),
            calls=calls.plus(Calls(draws.calls.evaluations(len(self.others))), self.price),
            status=status,
            outskirts=None,
            base=None,
            derivatives=f"with {len(self.linear)} linear parameters integrated out",
        )
