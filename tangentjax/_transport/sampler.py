"""The run of the chains: one loop of legs, in which each task reads the last leg and plans the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, float_dtype, on_host, repeat_while, settings, switch, when
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import Base, stratified_indices
from tangentjax._search.region import Region
from tangentjax._target.model import Model
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._transport.bridge import Ladder
from tangentjax._transport.course import Course, Ensemble, Results, Tally, Task, Terms, Waves
from tangentjax._transport.drawing import Drawing
from tangentjax._transport.hamiltonian import Hamiltonian, Leg, Point, Travelled, Tuning, Window
from tangentjax._transport.line import Line
from tangentjax._transport.store import Precision, Store
from tangentjax._transport.strata import MOST_STRATA, Strata
from tangentjax._transport.tails import are_heavy
from tangentjax._transport.warmup import Warmup
from tangentjax._transport.weighing import Weighing

_QUARTILE = 0.25, 0.75


class Journey(NamedTuple):
    """All that a run needs to go on."""

    course: Course
    store: Store


@settings
class Sampler:
    kernel: Hamiltonian = Hamiltonian()
    warmup: Warmup = Warmup()
    drawing: Drawing = Drawing()
    weighing: Weighing = Weighing()

    goal: int = 10_000  # effective draws of the worst parameter, if no number of samples is given
    effective_share: float = 0.625  # of a number that is given
    # If none is, there are more than the goal by as much, but above so many parameters the store is tighter.
    roomy_size: int = 4096
    tight_share: float = 0.78125
    least_samples: int = 4096  # that a run makes, however few it returns
    least_steps: int = 600  # of each chain, that a budget must cover

    def default_samples(self, size: int) -> int:
        return round(self.goal / (self.effective_share if size <= self.roomy_size else self.tight_share))

    def _sweeps(self, num_samples: int) -> int:
        return -(-max(num_samples, self.least_samples) // self.kernel.chains)

    def _records(self, size: int) -> int:
        return self.warmup.windows[-1] // (1 + (size > self.roomy_size))

    def num_bytes(self, size: int, user_size: int, num_samples: int) -> int:
        """At the peak: the store, its copy in the user's coordinates, and the arrays of a fit."""
        rows = self._sweeps(num_samples) * (size + user_size) + 8 * self._records(size) * size
        return rows * self.kernel.chains * float_dtype().itemsize

    def terms(self, evaluator: Evaluator, evaluations: Any, num_samples: int) -> Terms:
        sizes = evaluator.model.prior.sizes or (evaluator.size,)
        is_default = num_samples == self.default_samples(evaluator.size)
        goal = self.goal if is_default else self.effective_share * max(num_samples, self.least_samples)
        return Terms(evaluations, self.kernel.price(evaluator), np.int32(goal), sizes)

    @stage(static=("trust_init", "num_samples"))
    def start(
        self,
        key: jax.Array,
        model: Model,
        line: Line,
        given: tuple[jax.Array, Base | None],
        terms: Terms,
        trust_init: bool,
        num_samples: int,
    ) -> Journey:
        """The chains start all over the prior, at every temperature. Some start at `init`, or at a base."""
        (init, base), count, size = given, self.kernel.chains, model.size
        region, every = Region.of(model.prior, init), np.arange(self.kernel.chains)
        low, high = (line.from_box(region.at(jnp.full(size, share))) for share in _QUARTILE)
        centre, spread = (low + high) / 2, jnp.abs(high - low) / 1.5
        # A vague scale makes the rest hard to move, so in half the chains small sites start near the middle.
        near = np.where(every % 2, np.geomspace(0.5, 1e-2, count)[every * 5 % count], 1).astype(init.dtype)
        is_small = np.repeat(terms.sizes, terms.sizes) <= self.warmup.fitter.small_site
        normal = jax.random.normal(key, (self.warmup.num_waves(model.operations), count, size))
        starts = centre + spread * jnp.where(is_small, near[:, None], 1) * normal
        y, beta, is_given = starts[0], self.warmup.betas(count), np.zeros(count, bool)
        if base is not None:
            weights = jnp.ones(len(base.points)) if base.weights is None else base.weights
            init, is_given = base.points[stratified_indices(key, weights, count)], every % 4 > 0
        elif trust_init:
            is_given = every % 4 == 0
        y = jnp.where(is_given[:, None], jax.vmap(line.from_box)(jnp.broadcast_to(init, y.shape)), y)

        steps, zero, none = self.warmup.exploring_steps(size), jnp.zeros(()), jnp.int32(0)
        ensemble = Ensemble(
            Point(y, jnp.full(count, jnp.nan), jnp.zeros_like(y)),
            Tuning(zero + 0.1, jnp.ones(count), jnp.ones_like(y), zero + jnp.inf, jnp.int32(steps)),
            self.warmup.fitter.start(centre, spread),
        )
        warm_limit = jnp.int32(self.warmup.share * terms.evaluations)
        records = jnp.clip(warm_limit // (4 * steps * terms.price), 4, self.warmup.exploring_records)
        unknown = Precision(zero + 1, jnp.ones((2, model.layout.size)), zero + 1)
        flags = jnp.array([True, False, False])
        course = Course(
            task=jnp.int32(Task.EXPLORE),
            leg=Leg(jnp.int32(records), zero + 1, jnp.where(is_given, 1, beta), zero + 1, *flags),
            legs=none,
            turn=none,
            level=none,
            ensemble=ensemble,
            origin=ensemble,
            strata=Strata.whole(size),
            waves=Waves(starts, none, none),
            is_heavy=are_heavy(model, line.to_box(centre)[0]),
            calls=Calls.none(),
            limit=jnp.int32(terms.evaluations),
            warm_limit=warm_limit,
            tally=Tally(zero, none, zero, zero, zero, unknown, none),
            ladder=Ladder.empty(self.weighing.records, count),
            results=Results(
                jnp.full(MOST_STRATA, -jnp.inf),
                jnp.zeros(MOST_STRATA),
                jnp.zeros(MOST_STRATA),
                jax.vmap(lambda: unknown, axis_size=MOST_STRATA)(),
            ),
        )
        course = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), course)  # a loop keeps no weak type
        return Journey(course, Store.empty(self._sweeps(num_samples), count, size))

    def run(
        self,
        key: jax.Array,
        evaluator: Evaluator,
        line: Line,
        terms: Terms,
        journey: Journey,
        watch: Callable[[Journey], None],
    ) -> Journey:
        """To its end. `watch` sees it after each leg."""

        def leg(state: tuple[Course, Store, Window]) -> tuple[Course, Store, Window]:
            course, store, window = state
            chains, tuning, transport = course.ensemble
            leg_key, allowance = _provisions(key, course)
            space = line, transport, course.strata
            travelled = self.kernel.travel(
                leg_key, evaluator, space, (chains, tuning), course.leg, allowance, window
            )
            window = travelled.window
            course = _after(course, travelled._replace(window=None))
            course, store = self._digest(course, store, window, line, evaluator.model.coordinates, terms)
            watch(Journey(course, store))
            return course, store, window

        first = *journey, _blank_window(journey.course.ensemble.chains, self._records(evaluator.size))
        last = repeat_while(
            lambda state: on_host(state[0].task) != Task.DONE, leg, first, using=(key, evaluator)
        )
        return Journey(*last[:2])

    def _digest(
        self, course: Course, store: Store, window: Window, line: Line, coordinates: Coordinates, terms: Terms
    ) -> tuple[Course, Store]:
        def warm(course: Course, store: Store) -> tuple[Course, Store]:
            state = when(
                course.task == Task.EXPLORE,
                lambda state: self.warmup.explored(state[0], window, terms),
                (course, np.True_),
            )
            return when(state[1], lambda course: self.warmup.adapted(course, window, terms), state[0]), store

        def settle(course: Course, store: Store) -> tuple[Course, Store]:
            return self.drawing.settled(course, store, window, terms)

        def draw(course: Course, store: Store) -> tuple[Course, Store]:
            state = self.drawing.drawn(course, store, window, line, terms)
            is_full = on_host(state[0].leg.records) == 0
            return when(
                is_full, lambda state: self.drawing.reviewed(*state, window, coordinates, terms), state
            )

        def weigh(course: Course, store: Store) -> tuple[Course, Store]:
            return self.weighing.weighed(course, window, terms), store

        def close(course: Course, store: Store) -> tuple[Course, Store]:
            return self._closed(course, terms), store

        task = on_host(course.task)
        branch = task - (task >= Task.ADAPT) - (task >= Task.DESCEND)
        return switch(branch, (warm, settle, draw, weigh, close), course, store)

    @stage
    def _closed(self, course: Course, terms: Terms) -> Course:
        strata, tally = course.strata, course.tally
        bridge = course.ladder.so_far.then(course.ladder.last_bridge)
        was_drawn = ~jnp.isnan(course.ladder.upper[0, 0])
        # A bridge that failed still gives a number, and its error then flags the run.
        own = Results(
            jnp.where(was_drawn, jnp.nan_to_num(bridge.log_ratio, posinf=0, neginf=0), -jnp.inf),
            bridge.error,
            tally.divergences / jnp.maximum(tally.trajectories, 1),
            tally.precision,
        )
        results = jax.tree.map(lambda all, one: all.at[strata.current].set(one), course.results, own)
        course = course._replace(results=results)
        onward = self.warmup.entered(
            course._replace(strata=strata._replace(current=strata.current + 1)), terms
        )
        return choose(strata.current + 1 < strata.number, onward, course.then(Task.DONE, 0))


@stage
def _provisions(key: jax.Array, course: Course) -> tuple[jax.Array, jax.Array]:
    return jax.random.fold_in(key, course.legs), course.limit - course.spent


@stage(static=("records",))
def _blank_window(chains: Point, records: int) -> Window:
    def blank(leaf: jax.Array) -> jax.Array:
        return jnp.zeros((records, *leaf.shape), leaf.dtype)

    return Window(jax.tree.map(blank, chains), blank(chains.log_density))


@stage
def _after(course: Course, travelled: Travelled) -> Course:
    """Draws of q leave the chains where they were."""
    chains = choose(course.leg.direct, course.ensemble.chains, travelled.chains)
    new = course._replace(
        ensemble=Ensemble(chains, travelled.tuning, course.ensemble.transport),
        calls=course.calls.plus(travelled.calls),
        legs=course.legs + 1,
    )
    tally = course.tally._replace(
        trajectories=course.tally.trajectories + travelled.trajectories,
        divergences=course.tally.divergences + travelled.divergences,
        cost=course.tally.cost + new.spent - course.spent,
        end=new.spent,
    )
    return new._replace(tally=choose(course.task == Task.DRAW, tally, course.tally))
