"""How well the model fits the data, which is another question than whether the samples are right.

The predictive check is that of Gelman, Meng and Stern (1996), with the deviance as its discrepancy.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tangentjax._posterior import pointwise
from tangentjax._target.likelihoods.observations import Observation, Report
from tangentjax._target.model import FEW_PARAMETERS, Model

_POOR = 0.002  # a p-value of about three deviations


@dataclasses.dataclass(frozen=True)
class Quality:
    """Each field is None where it does not apply, or would take calls that may not be made."""

    log_likelihood: float | None = None
    chi_squared: float | None = None
    dof: int | None = None
    p_value: float | None = None
    check_draws: int = 0  # behind a predictive p-value; zero for the tail of chi-squared
    parts: tuple[tuple[str, float, int], ...] = ()  # each array's name, chi-squared and number of points
    is_top: bool = True  # if not, of the highest point that the run came upon

    @property
    def is_poor(self) -> bool:
        return self.p_value is not None and self.p_value < _POOR

    def lines(self) -> list[str]:
        if self == Quality():
            return ["the fit is unchecked, since that calls the model: use best_fit(check_draws=200)"]
        if self.p_value is None:
            chance = ""
        elif self.check_draws:
            least = 1 / self.check_draws
            chance = "predictive check p " + (
                f"< {least:g}" if self.p_value < least else f"= {self.p_value:.2g}"
            )
        else:
            chance = "p < 1e-99" if self.p_value < 1e-99 else f"p = {self.p_value:.2g}"
        if self.dof is not None and self.dof < 1:
            fit = f"chi-squared {self.chi_squared:.2f} with no degree of freedom left"
        elif self.chi_squared is not None:
            degrees = f"{self.dof:,} degree{'s' * (self.dof != 1)}"
            fit = f"chi-squared {self.chi_squared:.2f} for {degrees} of freedom"
        else:
            fit = "" if self.log_likelihood is None else f"log likelihood {self.log_likelihood:.2f}"
        lines = [
            ", ".join(filter(None, [fit and f"{'' if self.is_top else 'near the '}best fit: {fit}", chance]))
        ] * bool(fit or chance)
        parts = (
            f"{name} {value:.2f} ({count:,} point{'s' * (count != 1)})" for name, value, count in self.parts
        )
        return lines + [f"chi-squared of {', '.join(parts)}"] * (len(self.parts) > 1)


def _total(observation: Observation, terms: jax.Array) -> jax.Array:
    return jnp.where(observation.counts.reshape(*terms.shape, -1).any(-1), terms, 0).sum()


def _excess(report: Report) -> jax.Array:
    """Of the deviance of new data over that of the real ones."""
    drawn = [x for x in report.observations if x.misfits]
    changes = jnp.stack([_total(x, x.misfits[1] - x.misfits[0]) for x in drawn])  # type: ignore[index]
    # A law may turn out to have no draws.
    is_known = jnp.stack([~jnp.isnan(x.replica).all() for x in drawn])
    return jnp.where(is_known.any(), changes.sum(where=is_known), jnp.nan)


def _sums(report: Report) -> tuple[jax.Array, list[tuple[jax.Array, jax.Array]]]:
    squares = [(_total(x, x.misfits[0]), x.counts.sum()) for x in report.observations if x.misfits]
    return report.log_likelihood, squares


def _has_exact_tail(model: Model, dof: int | None) -> bool:
    """Whether chi-squared has its textbook law: the noise is normal and known, and the data decide."""
    return model.likelihood.is_plain and model.size <= FEW_PARAMETERS and dof is not None and dof > 0


def _with_tail(model: Model, quality: Quality) -> Quality:
    if not _has_exact_tail(model, quality.dof):
        return quality
    return dataclasses.replace(quality, p_value=float(special.chdtrc(quality.dof, quality.chi_squared)))


def at_point(model: Model, theta: np.ndarray) -> Quality:
    """For one call of the model."""
    outline = pointwise.outline(model)
    log_likelihood, squares = jax.tree.map(
        np.ndarray.item, pointwise.reports(model, theta[None], jax.random.key(0), _sums)
    )
    if outline.unseen or not outline.observations or not all(x.is_gaussian for x in outline.observations):
        return Quality(log_likelihood)
    sums: dict[str, Any] = {}
    for observation, pair in zip(outline.observations, squares, strict=True):
        sums[observation.name] = sums.get(observation.name, 0) + np.array(pair)
    chi_squared, count = np.sum(list(sums.values()), 0)
    parts = tuple((name, float(value), int(points)) for name, (value, points) in sums.items())
    return _with_tail(
        model, Quality(log_likelihood, float(chi_squared), int(count) - model.size, parts=parts)
    )


def from_log_fit(model: Model, log_fit: float) -> Quality:
    """Without a call. Under known normal noise, the log fit is chi-squared over minus two."""
    likelihood = model.likelihood
    count = int(np.broadcast_to(likelihood.counts, likelihood.ambient.size).sum())
    return _with_tail(model, Quality(None, max(-2 * log_fit, 0), count - model.size))


def needs_check(quality: Quality, model: Model) -> bool:
    """Whether it has no p-value yet, and some of the data can be drawn."""
    return quality.p_value is None and any(x.misfits for x in pointwise.outline(model).observations)


def with_check(quality: Quality, model: Model, draws: np.ndarray) -> Quality:
    """With a predictive p-value. Each draw takes a call of the model."""
    excess = pointwise.reports(model, draws, jax.random.key(0), _excess)
    if not (excess := excess[~np.isnan(excess)]).size:
        return quality
    return dataclasses.replace(quality, p_value=float((excess >= 0).mean()), check_draws=len(draws))
