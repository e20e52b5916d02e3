"""Mode jumps, which look for mass where the proposal does not go.

Draws seldom hit a thin ridge beyond the last component, and never another mode. So some jump far, and return
to the crest by a few tethered steps on the model itself. Others are guesses at symmetric copies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import round_down, round_up
from tangentjax._core.linalg import diagonal, log_abs_diagonal, matmul
from tangentjax._core.selecting import choice
from tangentjax._core.stages import stage
from tangentjax._core.trees import join, settings
from tangentjax._estimate.audit import Audited
from tangentjax._estimate.weighing import Batch, Proposed, weigh
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import GRAIN, Evaluator, Values, pad
from tangentjax._geometry.group import Group
from tangentjax._geometry.symmetries import Symmetries, SymmetryGuesses
from tangentjax._geometry.whitening import Whitening
from tangentjax._proposal.maps import Components
from tangentjax._refinement.jump_kinds import JumpKinds
from tangentjax._search.archive import log_volumes
from tangentjax._search.optimiser.multistart import SLOTS, Ends, Multistart, Starts, step_price
from tangentjax._search.region import Region
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._target.space.domain import Domain

_GUESSES = 2 * GRAIN
_PLACES = SLOTS + _GUESSES


class Origins(NamedTuple):
    """What the jumps leave from."""

    region: Region
    components: Components
    proposed: Proposed
    batch: Batch
    audited: Audited
    group: Group


class Finds(NamedTuple):
    """The places that were reached or guessed, which fill the first slots of the batch."""

    batch: Batch
    log_density: jax.Array  # the model's own, normalised, in whitened coordinates
    need: jax.Array  # for a component there, which it gets if this exceeds 1
    unreached: jax.Array  # the mass that each shows, if no draw is likely to report it
    group: Group
    calls: Calls

    @classmethod
    def none(cls, like: Batch, group: Group) -> "Finds":
        zero: Any = np.zeros(_PLACES, like.x.dtype)
        return cls(like, zero, zero, zero, group, Calls.none())


class _Guesses(NamedTuple):
    theta: jax.Array  # (slots, s)
    filled: jax.Array
    maps: Symmetries
    log_original: jax.Array  # the density that a true copy has, in whitened coordinates, or NaN
    log_volume: jax.Array


class _Places(NamedTuple):
    theta: jax.Array
    log_density: jax.Array  # in whitened coordinates, as is the next
    log_volume: jax.Array  # of a patch there


@settings
class ModeJumps:
    steps: int = 6  # back to the crest
    easy_efficiencies: tuple[float, float] = (0.3, 0.5)  # above each of these, half as many jumps will do
    flattening: float = 0.7  # jumps leave each component in proportion to its draws to the power 1 - this
    companions: int = 24  # draws that show a jump how far the posterior extends
    same_density: float = 1e-5  # or a few roundings, for a guess to be an exact symmetry
    refuting: float = 100.0  # times that, for it to be none after all
    uncovered_weight: float = 8.0  # over the mean, of a draw at a place that needs a component
    remote_weight: float = 100.0  # the same, at a place that no draw is likely to report
    least_mass: float = 1e-5  # of a find
    # A patch can be a tiny part of a long sheet, so a place as high as the draws is presumed to hold more.
    crest_height: float = 1.0  # in log density over a usual draw
    presumed_mass: float = 1.5e-3  # of a find that high
    most_presumption: float = 1e3  # over the patch's own mass, so that the neck of a funnel does not count
    kinds: JumpKinds = JumpKinds()
    symmetries: SymmetryGuesses = SymmetryGuesses()

    def unit_shape(self, size: int) -> tuple[int, int]:
        """Of the uniform numbers that a round takes."""
        return _PLACES, self.companions + 2 * size + 4

    def costs(self, step_price: Any) -> tuple[Any, Any]:
        """The least and the most evaluations that are worth giving to one round's jumps."""
        return 2 * self.steps * step_price, 2 * _GUESSES + SLOTS * self.steps * step_price

    def run(
        self,
        unit: jax.Array,
        origins: Origins,
        surrogate: ChartSurrogate,
        evaluator: Evaluator,
        multistart: Multistart,
        allowance: Any,
    ) -> Finds:
        """Spends at most `allowance` evaluations."""
        whitening, prices = surrogate.whitening, (step_price(evaluator), GRAIN * evaluator.shards)
        starts, spread, guesses, left = self._launch(unit, origins, whitening, allowance, *prices)
        ends, values = (
            multistart.run(evaluator, starts, left),
            evaluator.values(guesses.theta, guesses.filled),
        )
        x, places, group = self._land(
            origins, whitening, surrogate.window, starts, spread, ends, guesses, values
        )
        batch = weigh(surrogate, origins.proposed.density, x, np.int32(_PLACES), evaluator.batcher)
        log_density, need, unreached, calls = self._appraise(origins, batch, places, ends.calls, values.calls)
        return Finds(batch, log_density, need, unreached, group, calls)

    @stage
    def _launch(
        self, unit: jax.Array, origins: Origins, whitening: Whitening, allowance: Any, price: Any, grain: Any
    ) -> tuple[Starts, jax.Array, _Guesses, jax.Array]:
        region, components, proposed, batch, audited, group = origins
        lots, for_jumps, for_guesses = (
            unit[:, : self.companions],
            *jnp.split(unit[:, self.companions :], [SLOTS]),
        )
        component = proposed.tries.component[proposed.places]
        appeal = jnp.minimum(jnp.exp(audited.log_weights - audited.log_mean), 4)
        appeal *= jnp.maximum(proposed.tries.number[component], 1).astype(float) ** -self.flattening

        picked = choice(appeal, lots[:SLOTS])
        axes = matmul(whitening.basis, components.factor[component[picked[:, 0]]])
        jumps = self.kinds.of(for_jumps[:, 1:], region, whitening.unwhiten(batch.x[picked]), axes)
        count = SLOTS >> (audited.efficiency > jnp.array(self.easy_efficiencies)).sum()
        count = jnp.minimum(count, allowance // (self.steps * price) + 2)
        starts = Starts.tethered(jumps.theta, self.steps * (jnp.arange(SLOTS) < count), jumps.tether)

        # Only a draw whose true value is known can show that a symmetry is exact.
        originals = choice(appeal * (audited.probed + 1e-9), lots[SLOTS:, 0])
        theta = batch.theta[originals]
        maps = group.among(self.symmetries.at(for_guesses, region.domain, theta), lots[SLOTS:, -2:].T)
        copies, guessed = (
            maps.within(region.domain, theta),
            jnp.minimum(round_down(allowance // 2, grain), _GUESSES),
        )
        log_original = (audited.log_weights + batch.log_proposal)[originals]
        # A copy of a draw stands for as much as the draw's component.
        log_volume = jnp.log(components.mass[component[originals]]) - log_original + audited.log_mean
        known = jnp.where(audited.probed[originals] & (copies != theta).any(1), log_original, jnp.nan)
        guesses = _Guesses(pad(copies), guessed, maps, known, log_volume)
        return starts, jumps.spread, guesses, jnp.int32(allowance - round_up(guessed, grain))

    @stage
    def _land(
        self,
        origins: Origins,
        whitening: Whitening,
        window: Domain,
        starts: Starts,
        spread: jax.Array,
        ends: Ends,
        guesses: _Guesses,
        values: Values,
    ) -> tuple[jax.Array, _Places, Group]:
        """All the places, first as a padded batch, and any symmetry that a guess has shown."""
        local, log_jacobian = ends.local, log_abs_diagonal(whitening.basis)
        # The tether narrows the patch along each direction that it holds.
        held = jnp.minimum((starts.tether / diagonal(local.root)) ** 2, 1)
        log_volume = (held * jnp.log(jnp.clip(starts.tether * spread, 1, self.kinds.loose_tether))).sum(1)
        reached = _Places(
            local.theta,
            jnp.where(local.is_finite(), local.log_density + log_jacobian, -jnp.inf),
            log_volume + log_volumes(local) - log_jacobian,
        )
        found = values.log_density[:_GUESSES] + log_jacobian
        places = join(reached, _Places(guesses.theta[:_GUESSES], found, guesses.log_volume))

        tolerance = self.same_density + 16 * jnp.finfo(found.dtype).eps * jnp.abs(found)
        miss = jnp.abs(found - guesses.log_original)
        # A simple posterior needs few components, and would only be slowed by copies.
        exact = (miss < tolerance) & (origins.audited.efficiency < self.easy_efficiencies[1])
        group = origins.group.without(miss > self.refuting * tolerance)
        group = group.with_one_of(
            guesses.maps, exact, origins.batch.theta[0], whitening, origins.region.domain
        )
        return pad(whitening.whiten(window.wrap(places.theta))), places, group

    @stage
    def _appraise(
        self, origins: Origins, batch: Batch, places: _Places, jumps: Calls, guesses: Calls
    ) -> tuple[jax.Array, jax.Array, jax.Array, Calls]:
        """Each place's normalised log density, need and unreached mass."""
        proposed, audited = origins.proposed, origins.audited
        inside = proposed.filled.astype(float) / proposed.tries.number.sum()
        log_density = places.log_density - audited.log_mean - jnp.log(inside)
        log_weight = log_density - batch.log_proposal[:_PLACES]
        own = jnp.exp(jnp.minimum(log_density + jnp.nan_to_num(places.log_volume), 0))
        on_crest = jnp.exp(jnp.minimum(places.log_density - audited.usual - self.crest_height, 0))

        def presumed(mass: Any, least_weight: float) -> jax.Array:
            mass = jnp.clip(mass * on_crest, own, self.most_presumption * own)
            return jnp.where(log_weight > np.log(least_weight).item(), mass, 0)

        # Generously for placing a component, and as a part of a usual one for the verdict.
        usual_mass = jnp.minimum(0.25 / origins.components.used.astype(float), self.presumed_mass)
        need = presumed(self.presumed_mass, self.uncovered_weight) / self.least_mass
        return log_density, need, presumed(usual_mass, self.remote_weight), jumps.plus(guesses)
