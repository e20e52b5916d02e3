"""When the emulator is good enough to stop, and how far a result from it can be trusted."""

from typing import NamedTuple

import numpy as np

from tangentjax._active.acquisition import Survey
from tangentjax._core.faults import Fault
from tangentjax._core.trees import settings
from tangentjax._estimate.errors import error_limit


class Doubts(NamedTuple):
    """About the emulated posterior."""

    error: float  # the Hellinger distance from the true one
    tails: float  # the relative error of a variance, from beyond its bulk
    unseen: float  # its share beyond the farthest good call, along one axis
    edge: float  # its share at the rim of the trust region

    def are_within(self, limits: "Doubts", times: float = 1.0) -> bool:
        return bool((np.array(self) <= times * np.array(limits)).all())


@settings
class Judge:
    aims: Doubts = Doubts(0.02, 0.05, 0.0015, 0.001)  # at which a run stops
    limits: Doubts = Doubts(0.07, 0.2, 0.01, 0.001)  # beyond which it is flagged
    audited: int = 40  # calls, or fewer where the error is far below its aim
    least_audited: int = 4
    least_scale: float = 0.85
    surprise: float = 1.0  # by which a call may be higher than the emulator's peak
    # The error of a rung that was passed, beyond which the search is unfinished. It is lower where there is
    # room for more modes: a second has been seen, or the model's tangent turns many times across the prior.
    skipped: float = 15.0
    skipped_among_modes: float = 0.35
    skipped_without_noise: float = 1.0  # which alone gives the prediction a geometry
    most_turns: float = 40.0

    def scale(self, audits: np.ndarray) -> float:
        """The true error over the foretold one, in the latest batches; infinite if they are too few."""
        batches = audits[-self.audited :, 0]
        _, weights, true, foretold = audits[audits[:, 0] >= batches.min(initial=np.inf)].T
        if len(weights) < self.least_audited:
            return np.inf
        # Errors that are both far below the aim say nothing of each other.
        floor = weights.sum() * (self.aims.error / 100) ** 2 + 1e-300
        return max(((weights @ true + floor) / (weights @ foretold + floor)) ** 0.5, self.least_scale)

    def doubts(self, audits: np.ndarray, *surveys: Survey) -> Doubts:
        """The error is the surveys' mean, since one candidate can decide either. The rest are their worst."""
        error, scale = float(np.mean([each.error**2 for each in surveys])) ** 0.5, self.scale(audits)
        rows = [(each.tails.sum(0).max(), each.unseen.max(initial=0), each.edge) for each in surveys]
        tails, unseen, edge = np.max(rows, 0).tolist()
        return Doubts(min(scale * (error + 1e-12), 1.0), scale * (tails + 1e-12), unseen, edge)

    def has_passed(self, audits: np.ndarray, survey: Survey) -> bool:
        doubts = self.doubts(audits, survey)
        is_audited = len(audits) >= self.audited * (doubts.error / self.aims.error / 2) ** 2
        return is_audited and doubts._replace(unseen=0).are_within(self.aims)

    def has_searched(self, skipped: float, num_modes: int, turns: float | None) -> bool:
        if num_modes > 1 and turns is None:  # a log likelihood gives no sign of a peak that no call is on
            return False
        if num_modes > 1 or (turns or 0) > self.most_turns:
            return skipped <= self.skipped_among_modes
        return skipped <= (self.skipped_without_noise if turns is None else self.skipped)

    def status(self, doubts: Doubts, has_searched: bool, size: int) -> Fault:
        status, limits = Fault(0), self.limits._replace(error=min(self.limits.error, error_limit(size)))
        if not doubts.are_within(limits):
            status |= Fault.CAPPED | (Fault.UNREACHED if doubts.error <= limits.error else Fault.LARGE_ERROR)
        if not has_searched:
            status |= Fault.SEARCH_UNFINISHED
        return status
