"""The search: while any kind of start is due, propose starts, optimise from them and archive the ends."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag, raise_if_fatal
from tangentjax._core.trees import on_host, repeat_while, settings, switch, when
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator, num_slots
from tangentjax._search.archive import Archive, Peaks, Ridges
from tangentjax._search.optimiser.multistart import Ends, Multistart, Starts
from tangentjax._search.optimiser.widths import FiniteDifferenceLaplace
from tangentjax._search.region import Region
from tangentjax._search.starts.hopping import BasinHopping
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.starts.latin_hypercube import LatinHypercube
from tangentjax._search.starts.profiles import Profiles
from tangentjax._search.starts.screening import Screening
from tangentjax._search.starts.tempering import Tempering
from tangentjax._search.state import Effort, Particles, Search
from tangentjax._target.model import Prior


@settings
class Searcher:
    # The first that is due takes the next step.
    kinds: tuple[StartKind, ...] = (
        LatinHypercube(),
        Screening(),
        Tempering(),
        BasinHopping(),
        Screening(in_doubt=True),
        Profiles(),
    )
    multistart: Multistart = Multistart()
    widths: FiniteDifferenceLaplace = FiniteDifferenceLaplace()
    archive: Archive = Archive()

    @stage
    def init(self, prior: Prior, guess: jax.Array) -> Search:
        zero, inside = jnp.int32(0), prior.domain.clip(guess)
        return Search(
            region=Region.of(prior, inside),
            peaks=Peaks.none(inside),
            particles=Particles.none(len(guess)),
            ridges=Ridges.none(inside),
            memory={kind.name: kind.init(len(guess)) for kind in self.kinds},
            steps=zero,
            starts=zero,
            trials=jnp.zeros(()),
            calls=Calls.none(),
            status=flag(Fault.INIT_OUTSIDE, ~prior.domain.contains(guess)),
        )

    def run(
        self,
        key: jax.Array,
        search: Search,
        evaluator: Evaluator,
        effort: Effort,
        watch: Callable[[Search], None] = lambda _: None,
    ) -> Search:
        """Carries a search on to its end. `watch` sees it after each step."""

        def look_ahead(search: Search) -> tuple[Search, jax.Array, jax.Array]:
            search, unit, kind = self._next(key, search, effort)
            kind, status = on_host((kind, search.status))
            raise_if_fatal(status, calls=search.calls)
            return search, unit, kind

        def step(turn: tuple[Search, jax.Array, jax.Array]) -> tuple[Search, jax.Array, jax.Array]:
            search, unit, kind = turn
            proposals = [
                partial(each.propose, unit, evaluator=evaluator, effort=effort) for each in self.kinds
            ]
            search, starts, allowance, has_starts = _admit(*switch(kind, proposals, search), effort)

            def optimise(search: Search) -> Search:
                ends = self.multistart.run(evaluator, starts, allowance)
                return self._record(
                    search, starts, self.widths.measure(evaluator, starts, ends, allowance), effort
                )

            turn = look_ahead(when(has_starts, optimise, search))
            watch(turn[0])
            return turn

        first = look_ahead(search)
        return repeat_while(lambda turn: turn[2] < len(self.kinds), step, first, using=(key, evaluator))[0]

    def has_work(self, key: jax.Array, search: Search, effort: Effort) -> bool:
        """Whether `run` would take any step."""
        return bool(self._next(key, search, effort)[2] < len(self.kinds))

    @stage
    def faults(self, search: Search, effort: Effort) -> jax.Array:
        """Its status, with a flag if it was stopped while more peaks were to be expected."""
        status = search.status | flag(Fault.SEARCH_UNFINISHED, search.starts > effort.most_starts)
        for kind in self.kinds:
            status |= kind.faults(search, effort)
        return status

    @stage
    def _next(self, key: jax.Array, search: Search, effort: Effort) -> tuple[Search, jax.Array, jax.Array]:
        """The search, the next step's uniform numbers, and its kind: past the last if none is due."""
        may_go_on = (search.status == 0) & (search.starts <= effort.most_starts)
        due = jnp.stack([kind.is_due(search, effort) for kind in self.kinds]) & may_go_on
        # One draw serves every kind, since each use of `jax.random` takes a third of a second to compile.
        shape = num_slots(search.size), 2 * search.size + 4
        unit = jax.random.uniform(jax.random.fold_in(key, search.steps), shape)
        found_nothing = (search.status == 0) & ~due.any() & ~search.peaks.exist
        search = search._replace(status=search.status | flag(Fault.NO_DENSITY, found_nothing))
        return search, unit, jnp.int32(jnp.argmax(jnp.append(due, True)))

    @stage
    def _record(self, search: Search, starts: Starts, ends: Ends, effort: Effort) -> Search:
        before = search.peaks
        ridges, ends = search.ridges.set_aside(before, starts, ends)
        peaks, finite = (
            self.archive.add(before, ends, search.region.domain),
            jnp.isfinite(ends.local.log_density),
        )
        status = flag(Fault.INIT_NOT_FINITE, (search.steps == 1) & effort.trust_init & ~finite[0])
        status |= flag(Fault.NO_DERIVATIVES, finite.any() & ~peaks.exist)
        search = search.charged(ends.calls)._replace(
            peaks=peaks, ridges=ridges, status=search.status | status
        )
        for kind in self.kinds:
            search = kind.observe(search, before)
        return search


@stage
def _admit(search: Search, starts: Starts, effort: Effort) -> tuple[Search, Starts, jax.Array, jax.Array]:
    """The starts that the cap on their number allows, what they may spend, and whether there are any.

    The cap changes nothing until it binds, and then the result is flagged. So it cannot hide a fault.
    """
    number = search.starts + jnp.cumsum(starts.steps > 0, dtype=jnp.int32)
    starts = starts._replace(steps=starts.steps * (number <= effort.most_starts))
    search = search._replace(steps=search.steps + 1, starts=number[-1])
    return search, starts, search.left(effort), starts.steps.any()
