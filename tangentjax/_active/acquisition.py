"""What the emulator may have wrong on each rung of a ladder, and which calls would mend the most."""

from typing import NamedTuple

import numpy as np
from scipy import special

from tangentjax._active.emulator import Emulator
from tangentjax._active.particles import Rung
from tangentjax._core.trees import settings


class Survey(NamedTuple):
    """Candidates from a ladder. Errors are Hellinger distances."""

    theta: np.ndarray
    log_fit: np.ndarray
    explained: np.ndarray  # see `Process.explained`
    rung: np.ndarray  # the index of each one's
    tempered: np.ndarray  # (n, rungs): its part in each one's squared error
    weights: np.ndarray  # as draws from the posterior
    squares: np.ndarray  # its part in the posterior's squared error, before its weight
    tails: np.ndarray  # (n, s): its part in the doubt about each variance, with its weight
    edge: float  # the posterior's share at the rim of the trust region
    unseen: np.ndarray  # (2 s,): its share beyond the farthest good call, at each end of each axis
    ends: np.ndarray  # (2 s,): the candidate that lies farthest that way

    @property
    def rung_errors(self) -> np.ndarray:
        return np.sqrt(self.tempered.sum(0))

    @property
    def error(self) -> float:
        return float(self.weights @ self.squares) ** 0.5


def squared_error(change: np.ndarray) -> np.ndarray:
    """A point's part in the squared Hellinger distance, if its log density changes so."""
    return np.expm1(change / 2) ** 2 / 2


@settings
class Acquisition:
    candidates: int = 1536
    neighbours: int = 6  # whose errors stand for a candidate's
    surprise: float = 2.0  # by which a candidate's log density may prove higher than any on its rung
    tail_from: float = 2.5  # deviations
    faint: float = 0.01  # the least weight of a candidate at an end, over the largest
    rim: float = 0.8  # of the trust region's radius
    flattening: float = 0.8  # the power of a candidate's worth that gives its chance
    greedy_share: float = 0.5  # of calls for the rungs beyond the first in doubt, to each for that one

    def survey(
        self,
        rng: np.random.Generator,
        emulator: Emulator,
        rungs: list[Rung],
        good: np.ndarray,
        may_hope: bool,
    ) -> Survey:
        """`good` are the calls that are as high as the hottest rung's particles."""
        each = min(self.candidates // len(rungs), len(rungs[0].theta))
        picks = [rng.permutation(len(rung.theta))[:each] for rung in rungs]
        theta = np.concatenate([rung.theta[on] for rung, on in zip(rungs, picks, strict=True)])
        gain = np.concatenate([rung.gain[on] for rung, on in zip(rungs, picks, strict=True)])
        index = np.repeat(np.arange(len(rungs)), each)
        betas, log_masses = np.transpose([(rung.beta, rung.log_mass) for rung in rungs])
        explained = emulator.process.explained(z := emulator.z(theta))
        doubts = emulator.doubts(theta, explained, self.neighbours, may_hope)

        # Every candidate speaks for every rung, by the balance heuristic (Veach and Guibas 1995). So a place
        # that the colder particles have left counts for as long as the emulator may be wrong about it.
        drawn = special.logsumexp(gain[:, None] * betas - log_masses, 1)
        shares = special.softmax(gain[:, None] * betas - drawn[:, None], 0)
        most = betas * (gain.max() - gain)[:, None] + self.surprise
        changes = np.minimum(betas[:, None] * doubts[:, None], np.minimum(most, 50)[..., None])
        tempered = shares * squared_error(changes).mean(2)
        weights, change = special.softmax(gain - drawn), np.minimum(doubts, np.minimum(most[:, -1:], 50))
        offsets = (theta - weights @ theta) * ~emulator.densities.wraps
        far = np.maximum(offsets**2 / np.maximum(weights @ offsets**2, 1e-300) - self.tail_from**2, 0)
        # A mean would be that of the one neighbour whose error lifts a far candidate most.
        tails = (weights * np.median(np.abs(np.expm1(change)), 1))[:, None] * far
        squares = squared_error(change).mean(1)
        outward = np.linalg.norm(z, axis=1) / emulator.radius
        edge = weights @ (np.maximum(outward, emulator.remoteness(z) / emulator.reach) > self.rim)
        # No error that is foretold can vouch for a tail where the model was never called.
        both, called = (np.c_[x, -x][:, np.tile(~emulator.densities.wraps, 2)] for x in (theta, good))
        unseen = weights @ (both > called.max(0, initial=-np.inf))
        ends = np.where(weights[:, None] > self.faint * weights.max(), both, -np.inf).argmax(0)
        log_fit = emulator.log_fit(theta)
        return Survey(theta, log_fit, explained, index, tempered, weights, squares, tails, edge, unseen, ends)

    def for_search(self, survey: Survey, doubted: int) -> np.ndarray:
        """Each candidate's chance, where the rungs are in doubt from this one on."""
        worth = (survey.tempered[:, doubted:] + 1e-30) ** 0.5
        first, *others = (worth / worth.sum(0)).T
        # Of the colder rungs only their own particles: those make the leaps.
        others = [each * (survey.rung == index) for index, each in enumerate(others, doubted + 1)]
        return first + self.greedy_share * sum(each / each.sum() for each in others) / max(len(others), 1)

    def for_posterior(self, survey: Survey, error_aim: float, tail_aim: float) -> np.ndarray:
        worth = survey.weights * survey.squares / error_aim**2 + survey.tails.max(1) / tail_aim
        return (worth / worth.max() + 1e-12) ** self.flattening if worth.any() else survey.weights

    def pick(
        self,
        rng: np.random.Generator,
        emulator: Emulator,
        survey: Survey,
        chances: np.ndarray,
        count: int,
        given: np.ndarray,
    ) -> np.ndarray:
        """By randomly pivoted Cholesky: a pick or a `given` point lowers the chances of those it explains."""
        process, theta = emulator.process, np.r_[survey.theta, given]
        z = emulator.z(theta)
        explained = np.r_[survey.explained, process.explained(z[len(survey.theta) :])]
        first = process.variance(z, explained)
        left, chances = first.copy(), np.r_[chances, np.zeros(len(given))]
        columns, picked = np.zeros((len(given) + count, len(z))), list(range(len(survey.theta), len(z)))
        for turn, column in enumerate(columns):
            if turn >= len(given):
                if not chances.any():
                    break
                odds = chances * np.maximum(left / first, 1e-6)
                picked.append(rng.choice(len(z), p=odds / odds.sum()))
            at = picked[turn]
            column += process.kernel.between(z, z[at, None])[:, 0] - explained @ explained[at]
            column -= columns[:turn, at] @ columns[:turn]
            column /= np.sqrt(max(left[at], 1e-6 * first[at]))
            left = np.maximum(left - column**2, 0)
            chances[(theta == theta[at]).all(1)] = 0
        return np.array(picked[len(given) :], int)
