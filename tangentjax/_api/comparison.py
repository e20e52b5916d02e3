"""Bayes factors between models of the same data."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

from tangentjax._api.posterior import Posterior
from tangentjax._core.status import warn
from tangentjax._output import summary
from tangentjax._output.summary import Summary

# Kass and Raftery's (1995) words for a log Bayes factor, and the least that earns each.
_STRENGTHS = ((5, "very strong"), (3, "strong"), (1, "positive"))


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Each dict is by name, the best model first. Logarithms are natural."""

    best: str
    log_evidences: dict[str, float]
    log_evidence_errors: dict[str, float]
    log_bayes_factors: dict[str, float]  # against the best, and so zero or less
    log_bayes_factor_errors: dict[str, float]
    probabilities: dict[str, float]  # if the models were equally likely beforehand
    _notes: tuple[str, ...]
    _doubts: tuple[str, ...]

    def _verdict(self) -> str:
        second = list(self.log_bayes_factors)[1]
        lead, error = -self.log_bayes_factors[second], self.log_bayes_factor_errors[second]
        if self._doubts:
            return "NOT OK: do not trust this comparison."
        strength = next((word for least, word in _STRENGTHS if lead >= max(least, 2 * error)), None)
        if strength is None:
            return f"The data do not decide between {self.best} and {second}."
        return f"The evidence for {self.best} over {second} is {strength}."

    def _summary(self) -> Summary:
        def shown(value: float, error: float) -> str:
            digits = 4 if error < 0.005 else 3
            return f"{value:.{digits}f} +/- {error:.{digits}f}"

        rows = [
            [
                str(name),
                shown(self.log_evidences[name], self.log_evidence_errors[name]),
                "0" if name == self.best else shown(factor, self.log_bayes_factor_errors[name]),
                f"{self.probabilities[name]:.3g}",
            ]
            for name, factor in self.log_bayes_factors.items()
        ]
        header = ["model", "log evidence", "log Bayes factor", "probability"]
        return Summary([header, *rows], [], list(self._notes), self._verdict(), self._doubts)

    def __repr__(self) -> str:
        return summary.as_text(self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary())


def compare(posteriors: Mapping[str, Posterior]) -> Comparison:
    """The log evidence of each model, and its log Bayes factor against the best. Print it for a table.

    Args:
        posteriors: Two or more by name. They must be of the same data, and have proper priors.
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise TypeError('`compare` takes a dict of two or more posteriors, such as {"flat": a, "curved": b}.')
    for name, posterior in posteriors.items():
        _require_evidence(name, posterior)
    for (name, first), (other, second) in itertools.combinations(posteriors.items(), 2):
        if difference := first._footing.difference(second._footing):
            raise ValueError(
                f"{name!r} and {other!r} are posteriors of different data: {difference}. A Bayes factor "
                "compares models of the same data, so fit each to the same points, in the same units."
            )
    ranked = dict(sorted(posteriors.items(), key=lambda item: -float(item[1].log_evidence)))
    best = next(iter(ranked))
    values = {name: float(posterior.log_evidence) for name, posterior in ranked.items()}
    errors = {name: float(posterior.log_evidence_error) for name, posterior in ranked.items()}
    factors = {name: value - values[best] for name, value in values.items()}
    total = sum(map(math.exp, factors.values()))
    unknown = ", ".join(str(name) for name, posterior in ranked.items() if not posterior._footing.is_whole)
    notes = [
        f"Not all the data of {unknown} can be seen: check that they are the same, with the same constants."
    ]
    doubts = [
        f"{name}: {' '.join(x.diagnostics.reasons)}" for name, x in ranked.items() if not x.diagnostics.ok
    ]
    if doubts:
        warn(f"A posterior in this comparison should not be trusted. {' '.join(doubts)}")
    return Comparison(
        best,
        values,
        errors,
        factors,
        {name: 0.0 if name == best else math.hypot(error, errors[best]) for name, error in errors.items()},
        {name: math.exp(factor) / total for name, factor in factors.items()},
        tuple(notes * bool(unknown)),
        tuple(doubts),
    )


def _require_evidence(name: str, posterior: Posterior) -> None:
    if not isinstance(posterior, Posterior):
        raise TypeError(f"{name!r} must be a posterior from tj.sample, not {type(posterior).__name__}.")
    posterior._require_single()
    if not math.isfinite(posterior.log_evidence):
        raise ValueError(
            f"{name!r} has no evidence, since it is from `Projection` or from a run that failed. Fit it with "
            "the default method."
        )
    if improper := posterior._footing.improper:
        raise ValueError(
            f"{name!r} has an improper prior for {', '.join(improper[:8])}, so its evidence holds an "
            "arbitrary constant, and so would a Bayes factor. Give each such parameter a finite range or a "
            "distribution."
        )
