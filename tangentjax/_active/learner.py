"""The loop of active learning: teach the emulator, temper its posterior, and call the model where in doubt.

The search is the tempering itself. Particles begin at the prior, and pass to a colder rung only once the
emulator is roughly right about it. Each batch is predicted before it is called, and so audits the emulator
before it trains it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from tangentjax._active.acquisition import Acquisition, Survey, squared_error
from tangentjax._active.densities import Known
from tangentjax._active.emulator import Emulator, Teacher
from tangentjax._active.particles import Rung, Tempering, stratified
from tangentjax._active.state import State, Task
from tangentjax._active.verdict import Doubts, Judge
from tangentjax._core.status import Fault, FaultError
from tangentjax._core.trees import settings
from tangentjax._evaluation.calls import Calls
from tangentjax._posterior.draws import Draws

T = TypeVar("T")


class Outlook(NamedTuple):
    emulator: Emulator
    rungs: list[Rung]
    survey: Survey
    good: np.ndarray  # the calls that are as high as the first rung's particles
    musts: np.ndarray  # points to call whatever their doubt: the peak, and the ends of unseen tails
    surprise: float  # by which a call is higher than the emulator's peak


@settings
class Learner:
    teacher: Teacher = Teacher()
    tempering: Tempering = Tempering()
    acquisition: Acquisition = Acquisition()
    judge: Judge = Judge()
    hottest: float = 0.4  # the beta at which the particles stay, so that the tails are learnt too
    rung_error: float = 0.2  # below which a rung is passed
    search_share: float = 0.55  # of the budget, by which the rungs are passed whatever their errors
    roaming: float = 2.0  # how much farther from the good calls they may then go than the result
    hope_every: int = 5  # batches there, of which one seeks hidden modes
    leap: float = 30.0  # a factor in beta, after which the emulator is taught again before any call
    peak_aim: float = 0.5  # by which the highest call may be lower than the peak
    least_batches: int = 12  # that a budget is divided into
    growth: float = 0.12  # of the calls so far, that a batch adds at least
    most_reviews: int = 3
    most_calls: int = 5000
    # Each call is followed by so many that change only the fast parameters, and are not counted.
    fast: tuple[int, ...] = ()
    oversampling: int = 0

    def least_calls(self, size: int) -> int:
        return 6 * size + 12

    def batch_size(self, task: Task, state: State) -> int:
        workers, size = task.caller.workers, state.particles.shape[1]
        wanted = max(2 * size + 4, int(self.growth * state.spent))
        wanted = min(-(-wanted // workers) * workers, max(task.budget // self.least_batches, size + 2))
        if state.recalled >= self.least_calls(size):  # it may need hardly any more
            wanted = min(wanted, max(self.judge.least_audited + size, state.recalled // 16, state.spent // 2))
        return min(wanted // workers * workers or wanted, task.budget - state.spent)

    def begin(
        self, task: Task, known: Known, spent: int, base: np.ndarray | None, skipped: float | None
    ) -> State:
        """Calls the first design: draws from the prior, or else the base, on which the run then leans.

        `skipped` is of the search that made the `known` calls, if that was finished.
        """
        rng, size = np.random.default_rng(task.seed), known.theta.shape[1]
        if base is None:
            path, draws = task.path(lambda theta: np.zeros(len(theta))), task.guess.draws(rng)
            if not np.isfinite(path(draws)[0]).any():
                raise FaultError(int(Fault.NO_DENSITY))
            rung = self.tempering.settled(rng, path, draws, 0.0, 6)
            state = State(known, rung.theta, spent=spent)
        else:
            state = State(known, np.resize(base, (self.tempering.particles, size)), self.hottest, spent=spent)
        count = max(self.batch_size(task, state), min(4 * size + 4, task.budget // 4))
        design = rng.permutation(np.unique(state.particles, axis=0))
        if base is None:
            design = np.r_[task.guess.init[None], design[(design != task.guess.init).any(1)]]
            state = state._replace(searched=count * task.guess.coverage(state.particles))
        state = state._replace(recalled=len(known.theta))
        is_covered = len(known.theta) >= count and _is_covered(state.particles, known.theta)
        has_many = np.isfinite(known.log_fit).sum() >= self.least_calls(size)
        if has_many and (base is not None or (is_covered and skipped is not None)):
            return self._among_calls(rng, task, state._replace(skipped=skipped or 0.0))
        while not (is_covered and np.isfinite(state.known.log_fit).sum() > size):
            batch, design = np.split(design, [min(count, task.budget - state.spent)])
            if not len(batch):
                break
            state = self._called(rng, task, state, batch[state.are_new(batch)], state.particles)
            is_covered = True
        if not np.isfinite(state.known.log_fit).any():
            fault = Fault.NO_DENSITY if base is None else Fault.BASE_NOT_FINITE
            raise FaultError(int(fault), calls=Calls(state.spent))
        return state

    def reopened(self, task: Task, state: State, old_budget: int) -> State:
        """With twice the budget, a search that the old one forced on begins anew, from all its calls."""
        if task.budget < 2 * old_budget or state.skipped <= self.judge.skipped_among_modes:
            return state
        return self.begin(task, state.known, state.spent, None, None)._replace(recalled=0, turn=state.turn)

    def _among_calls(self, rng: np.random.Generator, task: Task, state: State) -> State:
        """On the coldest rung that enough of the calls lie on, with those as its particles."""
        theta, size = state.known.theta, state.known.theta.shape[1]
        height = task.densities.log_prior(theta) + state.known.log_fit
        order, depth = np.argsort(-height), size / 2 + 2 * (size / 2) ** 0.5  # of a normal law's bulk
        beta = min(depth / max(height[order[0]] - height[order[3 * size]], 1e-300), self.hottest)
        near = order[beta * (height[order[0]] - height[order]) <= 1.01 * depth]
        bump = task.guess.log_bump(theta[near])
        levels = height[near] + (1 - beta) * (bump - state.known.log_fit[near])
        particles = theta[near[stratified(rng, np.ones(len(near)), self.tempering.particles)]]
        return state._replace(particles=particles, beta=beta, floor=levels.min() - 1)

    def _called(
        self, rng: np.random.Generator, task: Task, state: State, theta: np.ndarray, cloud: np.ndarray
    ) -> State:
        """The fast parameters of a companion are those of a point of the cloud, carried along their trend."""
        if not (self.fast and self.oversampling and len(theta)):
            return state.called(task, theta, len(theta))
        is_fast, count = np.isin(np.arange(theta.shape[1]), self.fast), 1 + self.oversampling
        offsets, spread = cloud - cloud.mean(0), cloud.std(0)[~is_fast] + 1e-100
        slopes = np.linalg.lstsq(offsets[:, ~is_fast] / spread, offsets[:, is_fast])[0]
        points = np.repeat(theta, count, 0)
        others = cloud[rng.integers(len(cloud), size=len(points))]
        points[:, is_fast] = others[:, is_fast] + (points - others)[:, ~is_fast] / spread @ slopes
        points[::count] = theta
        return state.called(task, points[np.isfinite(task.densities.log_prior(points))], len(theta))

    def look(self, task: Task, state: State) -> tuple[State, Outlook]:
        """Teaches the emulator anew, and passes the rungs that it can."""
        rng, known = np.random.default_rng((*task.seed, state.turn, 0)), state.known
        bump = task.guess.log_bump(known.theta)
        base, gain = task.densities.log_prior(known.theta) + bump, np.maximum(known.log_fit - bump, -1e300)
        height = base + state.beta * gain - state.floor
        emulator, kernel = self.teacher.teach(
            rng, task.densities, known, height, state.particles, state.kernel
        )
        if state.beta >= self.hottest:
            emulator = self.teacher.confined(emulator, self.roaming)
        path, best = task.path(emulator.log_fit), np.argsort(-gain)[: 2 * known.theta.shape[1]]
        starts = np.r_[known.theta[best], state.particles, known.theta[best]]
        first = self.tempering.settled(rng, path, starts, state.beta, 2)
        rungs = self.tempering.ladder(rng, path, first, self.hottest)
        good = known.theta[base + first.beta * gain > first.floor]
        # Hidden modes are sought in the roughest places, so that must not starve the bulk of its calls.
        may_hope = state.beta < self.hottest or state.turn % self.hope_every == 0
        survey = self.acquisition.survey(rng, emulator, rungs, good, may_hope)
        if not may_hope and self.judge.has_passed(state.audits, survey):
            survey = self.acquisition.survey(rng, emulator, rungs, good, True)

        passed = self._passed(rng, task, state, rungs, survey.rung_errors)
        state = state._replace(
            particles=rungs[passed].theta,
            beta=rungs[passed].beta,
            floor=rungs[passed].floor,
            kernel=kernel,
            turn=state.turn + 1,
            skipped=max([state.skipped, *survey.rung_errors[1 : passed + 1]]),
        )
        peak, top = self.tempering.peak(rng, path, rungs[-1])
        surprise, ends = (base + gain).max() - top, survey.ends[survey.unseen > self.judge.aims.unseen]
        musts = np.r_[peak[None][: int(surprise < -self.peak_aim)], np.unique(survey.theta[ends], axis=0)]
        return state, Outlook(emulator, rungs, survey, good, musts[state.are_new(musts)], surprise)

    def _passed(
        self, rng: np.random.Generator, task: Task, state: State, rungs: list[Rung], errors: np.ndarray
    ) -> int:
        last = sum(rung.beta <= self.hottest for rung in rungs) - 1
        earned = int(np.argmax(np.r_[errors[1:], np.inf] > self.rung_error))
        if not (state.turn or state.recalled):  # one design is too little to judge errors by
            earned = min(earned, 1)
        # The rungs that are left must fit in the search's share of the budget.
        left = self.search_share * (task.budget + state.recalled) - state.spent - state.recalled
        batches = left / max(self.batch_size(task, state), 1)
        forced = int(last / max(batches, 0.5) + rng.random()) if batches < 2 * last else 0
        return min(max(earned, forced), last)

    def step(self, task: Task, state: State, outlook: Outlook) -> State:
        """Calls one batch."""
        rng, survey = np.random.default_rng((*task.seed, state.turn, 1)), outlook.survey
        count, is_searching = self.batch_size(task, state), state.beta < self.hottest
        if is_searching:
            doubted = min(sum(rung.beta <= state.beta for rung in outlook.rungs), len(outlook.rungs) - 1)
            chances, musts = self.acquisition.for_search(survey, doubted), outlook.musts[:0]
        else:
            chances = self.acquisition.for_posterior(survey, *self.judge.aims[:2])
            musts = rng.permutation(outlook.musts)[
                : max(min(count // 2, count - self.judge.least_audited), 1)
            ]
            if state.recalled and len(musts) and self.judge.has_passed(state.audits, survey):
                count = len(musts)
        given = np.r_[task.caller.pending, musts]
        chances = chances * state.are_new(survey.theta)
        picked = self.acquisition.pick(rng, outlook.emulator, survey, chances, count - len(musts), given)
        before = len(state.known.theta)
        state = self._called(rng, task, state, np.r_[musts, survey.theta[picked]], survey.theta)
        if is_searching:
            return state
        # Calls that come back late go unaudited.
        which, rows = np.nonzero((survey.theta[picked, None] == state.known.theta[before:]).all(2))
        picked, found = picked[which], state.known.log_fit[before + rows]
        weights = survey.weights[picked] / chances[picked] * chances.sum() / max(survey.error**2, 1e-12)
        squares = squared_error(np.minimum(found - survey.log_fit[picked], 50))
        audits = np.c_[np.full(len(picked), state.turn), weights, squares, survey.squares[picked]]
        return state._replace(audits=np.r_[state.audits, audits])

    def _learnt(
        self, task: Task, state: State, watch: Callable[[State, Outlook | None], None]
    ) -> tuple[State, Outlook]:
        outlook = None
        while True:
            watch(state, outlook)
            beta, (state, outlook) = state.beta, self.look(task, state)
            if state.beta > self.leap * beta > 0 or (state.recalled and state.beta > beta):
                continue
            is_settled = not len(outlook.musts) and outlook.surprise <= self.judge.surprise
            if state.spent >= task.budget or (
                is_settled and self.judge.has_passed(state.audits, outlook.survey)
            ):
                return state, outlook
            spent, state = state.spent, self.step(task, state, outlook)
            if state.spent == spent:  # every candidate has been called
                return state, outlook

    def run(
        self,
        task: Task,
        state: State,
        watch: Callable[[State, Outlook | None], None],
        sample: Callable[[Emulator, np.ndarray], tuple[Draws, T]],
    ) -> tuple[State, Draws, T]:
        """`sample(emulator, base)` searches the emulator far more thoroughly than the particles do.

        If it finds mass that is in doubt, the particles go there and the run goes on.
        """
        while True:
            state, outlook = self._learnt(task, state, watch)
            rng, emulator = (
                np.random.default_rng((*task.seed, state.turn, 2)),
                self.teacher.confined(outlook.emulator),
            )
            path, starts = (
                task.path(emulator.log_fit),
                np.r_[state.known.theta[emulator.rows[: emulator.num_good]], state.particles],
            )
            hot = self.tempering.settled(rng, path, starts, state.beta, 2)
            rungs = self.tempering.ladder(rng, path, hot, self.hottest)
            draws, rest = sample(emulator, rng.permutation(rungs[-1].theta))
            weights = np.nan_to_num(special.softmax(np.asarray(draws.log_weights, float)))
            theta = np.asarray(draws.samples, float)[stratified(rng, weights, self.acquisition.candidates)]
            theta = task.densities.wrap(rng.permutation(theta))
            surveys = [
                self.acquisition.survey(rng, emulator, each, outlook.good, False)
                for each in (rungs, [Rung(1.0, theta, *path(theta))])
            ]
            doubts = self.judge.doubts(state.audits, *surveys)
            is_done = doubts.are_within(self.judge.aims, 2.0)
            if is_done or state.spent >= task.budget or state.reviews >= self.most_reviews:
                return state, self._judged(task, state, outlook, doubts, draws), rest
            particles = np.where(
                rng.random((len(state.particles), 1)) < 0.5, state.particles, theta[: len(state.particles)]
            )
            state = state._replace(particles=particles, reviews=state.reviews + 1)

    def _judged(self, task: Task, state: State, outlook: Outlook, doubts: Doubts, draws: Draws) -> Draws:
        # A fit that the noise does not allow, or a model that is constant, is no sign of the peak.
        predictions = state.known.predictions[outlook.emulator.rows]
        is_flat = np.mean((predictions == np.median(predictions, 0)).all(1)) > 0.5
        is_poor = state.known.log_fit.max() < task.densities.poor_fit
        is_peak = not (is_flat or is_poor or outlook.surprise > self.judge.surprise)
        curvatures = outlook.emulator.curvatures(outlook.rungs[-1].theta)
        turns = (curvatures * task.guess.spread).max() if task.densities.has_noise else None
        has_searched = is_peak and self.judge.has_searched(state.skipped, int(draws.num_modes), turns)
        status = self.judge.status(doubts, has_searched, len(curvatures))
        return dataclasses.replace(
            draws,
            error=(draws.error**2 + doubts.error**2) ** 0.5,
            status=draws.status & ~int(Fault.FOREIGN_BASE | Fault.SEARCH_UNFINISHED) | int(status),
            calls=Calls(state.spent),
            derivatives="none: the calls trained an emulator",
            # The log fit is off by 2.8 errors at a point, but by either sign, and so its mean by less.
            log_evidence_error=np.hypot(draws.log_evidence_error, doubts.error),
            search_reach=1 - 0.05 ** (1 / max(state.searched, 1e-3)),
        )


def _is_covered(particles: np.ndarray, calls: np.ndarray) -> bool:
    """Whether the calls span the middle of the particles on every axis."""
    low, high = np.quantile(particles, [0.3, 0.7], axis=0)
    return bool((calls < low).any(0).all() and (calls > high).any(0).all())
