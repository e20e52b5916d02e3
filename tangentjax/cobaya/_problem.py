"""A Cobaya model as a target, whose prediction is each log likelihood and each output parameter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tangentjax._target.blackbox import BlackBox
from tangentjax._target.target import Target

_MUCH_FASTER = 10.0
_REFERENCES = 256
_BREADTH = 2.0  # of the first points, in the larger of a parameter's `ref` and `proposal` widths


class Problem:
    def __init__(self, model: Any) -> None:
        self.model, self.parameterization = model, model.parameterization
        self.names = list(self.parameterization.sampled_params())
        self._outputs = list(self.parameterization.output_params())
        self._terms = len(model.likelihood) + len(model.prior.external)

    @property
    def is_slow(self) -> np.ndarray:
        """Of each parameter: whether a theory code reads it, or a likelihood that claims to be as slow."""
        theories = list(self.model.theory.values())
        pace = _MUCH_FASTER * max(min((each.speed for each in theories), default=0), 0)
        readers = self.model.sampled_dependence
        slow = [
            any(each in theories or 0 < each.speed < pace for each in readers[name]) for name in self.names
        ]
        return np.array(slow) | (not any(slow))

    def predict(self, point: np.ndarray) -> np.ndarray:
        inputs = self.parameterization.to_input(point)
        # No public call gives the output parameters from which derived ones are computed.
        log_likelihoods, outputs = self.model._loglikes_input_params(
            inputs, return_output_params=True, as_dict=True
        )
        values = np.nan_to_num([outputs[name] for name in self._outputs], posinf=0, neginf=0)
        return np.r_[list(log_likelihoods.values()), self.model.prior.logps_external(inputs), values]

    def target(self, pool: Any) -> Target:
        prior, blank = self.model.prior, np.zeros(self._terms + len(self._outputs))
        target = Target(
            BlackBox(self.predict, blank, pool=pool),
            likelihood=lambda prediction, *_: prediction[: self._terms].sum(),
            prior=[pdf.support() if pdf.dist.name == "uniform" else pdf for pdf in prior.pdf],
            log_prior=self._cuts if prior.external else None,
            names=self.names,
            periodic=prior._periodic_bounds,
        )
        target._normalises = False  # as Cobaya does not normalise an external prior
        return target

    def _cuts(self, theta: jax.Array) -> jax.Array:
        """Where the external priors are zero, which no emulator should have to learn."""

        def allows(points: Any) -> np.ndarray:
            rows = np.asarray(points).reshape(-1, len(self.names))
            allowed = [np.isfinite(row).all() and np.isfinite(self.model.prior.logp(row)) for row in rows]
            return np.reshape(allowed, points.shape[:-1])

        verdict, theta = jax.ShapeDtypeStruct((), bool), jax.lax.stop_gradient(theta)
        return jnp.where(jax.pure_callback(allows, verdict, theta, vmap_method="expand_dims"), 0, -jnp.inf)

    def references(self, rng: np.random.Generator) -> np.ndarray | None:
        """Points about the `ref`, if every parameter has one and a width."""
        prior, infos = self.model.prior, self.parameterization.sampled_params_info()
        laws = [(each.mean(), each.std()) if hasattr(each, "std") else (each, 0) for each in prior.ref_pdf]
        centre, width = np.array(laws, float).T
        width = _BREADTH * np.maximum(width, [infos[name].get("proposal") or 0 for name in self.names])
        if not (np.isfinite(centre).all() and (width > 0).all()):
            return None
        ends = (prior.bounds().T - centre) / width
        points = stats.truncnorm(*ends, centre, width).rvs((_REFERENCES, len(centre)), rng)
        points = points[[np.isfinite(prior.logp(point)) for point in points]]
        return points if len(points) > 4 * len(centre) else None

    def row(self, point: np.ndarray, prediction: np.ndarray) -> dict[str, Any]:
        """What a collection holds of a sample. Whatever is a formula of the parameters is exact."""
        log_priors, outputs = (
            self.model.prior.logps(point),
            dict(zip(self._outputs, prediction[self._terms :], strict=True)),
        )
        self.parameterization.to_input(point)
        derived = list(self.parameterization.to_derived(outputs).values())
        return {
            "logpriors": log_priors,
            "loglikes": prediction[: len(self.model.likelihood)],
            "derived": derived,
        }
