"""Basin hopping (Wales and Doye 1997): from the known peaks to their relatives.

A hop takes cheap values first: at scattered points, at guessed symmetric copies, along each axis through a
peak, and over the plane of any rugged axes. It then optimises from the most promising.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_down
from tangentjax._core.linalg import largest
from tangentjax._core.selecting import choice, running_count
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import choose, settings
from tangentjax._evaluation.evaluator import Evaluator, Values, num_slots, pad
from tangentjax._geometry.local import conditional_scale
from tangentjax._geometry.symmetries import SymmetryGuesses
from tangentjax._search.archive import Peaks, matter, squared_distances
from tangentjax._search.optimiser.multistart import SLOTS, USUAL_STEPS, Starts
from tangentjax._search.starts.coverage import Coverage, Landscape
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.starts.relabelling import Labels, relabelled
from tangentjax._search.starts.scans import Scan, Scanner
from tangentjax._search.state import Effort, Search


class _Survey(NamedTuple):
    theta: jax.Array  # (slots, s): scattered points, guessed copies, and then scans and planes
    filled: jax.Array
    scan: Scan
    is_blind: jax.Array  # whether it goes without scans


@settings
class BasinHopping(StartKind):
    most_hops: int = 60
    steps: int = 32  # of each optimisation
    origins: int = 8  # leading peaks, through which quiet hops scan in turn
    scattered: int = SLOTS  # values
    guesses: tuple[int, int] = (256, 1024)  # values: two for each entry of a matrix, within these limits
    most_scanned: int = 4096  # values
    plane_points: int = 1536  # values beyond the scans
    plane_axes: float = 2.5  # the rugged ones that such a point redraws, on average
    fresh_starts: int = 8  # from the scattered values, and as many from the planes
    copy_starts: int = 8
    polished_starts: int = 2  # the leading peaks
    copy_depth: float = 50.0  # in log density below the top, down to which more than two copies are tried
    slack: float = 1.0  # in log density, by which an optimisation may end short of its peak
    widths: float = 10.0  # of the highest peak, over which the model is expected to change near its relatives
    coarse: int = 3  # a scan that is refined by more than this has shown nothing
    scanner: Scanner = Scanner()
    symmetries: SymmetryGuesses = SymmetryGuesses()
    coverage: Coverage = Coverage()

    name = "hopping"

    def init(self, size: int) -> Landscape:
        resolution = jnp.full(size, self.scanner.first_resolution, jnp.int32)
        return Landscape(resolution, jnp.array(False), jnp.int32(0), jnp.int32(0))

    def _num_guesses(self, size: int) -> int:
        return min(max(2 * size**2, self.guesses[0]), self.guesses[1])

    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        landscape, values = self.recall(search), self.scattered + self._num_guesses(search.size)
        least = 2 * (values + 8 * search.size + effort.grain) + USUAL_STEPS * effort.step_price
        wanted = search.peaks.exist & ~self.coverage.is_exhausted(search, landscape)
        return wanted & (landscape.hops < self.most_hops) & (search.left(effort) > least)

    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        survey = self._survey(unit, Labels.of(evaluator.model), search, effort)
        return self._choose(search, survey, evaluator.values(survey.theta, survey.filled))

    def observe(self, search: Search, before: Peaks) -> Search:
        landscape = self.recall(search)
        quiet = jnp.where(self.coverage.is_find(before, search.peaks), 0, landscape.quiet)
        return self.remember(search, landscape._replace(quiet=quiet))

    def faults(self, search: Search, effort: Effort) -> jax.Array:
        landscape, peaks = self.recall(search), search.peaks
        several = ((peaks.hits > 0).sum() > 1) & ((landscape.hops > 0) | ~self.coverage.is_covered(peaks))
        unfinished = (landscape.rugged | several) & ~self.coverage.is_exhausted(search, landscape)
        return flag(Fault.SEARCH_UNFINISHED, unfinished)

    def _expects_more(self, search: Search) -> jax.Array:
        """Whether optimisations end in many places, or in new ones."""
        unsettled = self.coverage.is_crowded(search) | ~self.coverage.is_covered(search.peaks)
        return (self.recall(search).hops > 0) & unsettled

    def _copies(self, unit: jax.Array, labels: Labels, search: Search) -> jax.Array:
        """Guesses at them. Exchanges in the user's coordinates replace those in the working ones."""
        peaks, domain, count = search.peaks, search.region.domain, len(unit)
        weighty = jnp.exp(jnp.nan_to_num(peaks.log_mass - peaks.log_mass[0], nan=-jnp.inf) / 2)
        originals = peaks.local.theta[choice(weighty, (jnp.arange(count) + 0.5) / count)]
        maps = self.symmetries.at(unit, domain, originals)
        copies = maps.within(domain, originals)
        if not labels.are_many:
            return copies
        # Each hop begins at another peak, in case there is no room for the images of all.
        turn, leading = jnp.arange(self.origins), jnp.maximum(matter(peaks.log_mass).sum(), 1)
        origins = peaks.local.theta[(self.recall(search).hops + turn) % leading]
        listed, filled = relabelled(labels, origins, turn < leading, count)
        exchange = (maps.source != jnp.arange(search.size)).any(1)
        rank = running_count(exchange) - 1
        return choose(exchange & (rank < filled), listed[rank], copies)

    @stage
    def _survey(self, unit: jax.Array, labels: Labels, search: Search, effort: Effort) -> _Survey:
        size, region, peaks, landscape = search.size, search.region, search.peaks, self.recall(search)
        least = self.scattered + self._num_guesses(size)
        slots = min(num_slots(size) - least, self.most_scanned)
        scattered, for_copies, for_planes = jnp.split(unit[: least + slots], [self.scattered, least])
        shift = scattered[0, size : 2 * size]
        # The first hop starts from the tempered particles, which may have found what the optimiser did not.
        tempered = (landscape.hops == 0) & (search.particles.levels > 0)
        scattered = jnp.where(
            tempered, jnp.resize(search.particles.unit, (self.scattered, size)), scattered[:, :size]
        )

        # Other peaks differ from the highest in the part that is wrong, so each offers a scan another phase.
        origin = peaks.local.theta[
            landscape.quiet % jnp.clip(jnp.isfinite(peaks.log_mass).sum(), 1, self.origins)
        ]
        is_blind = self.coverage.scans_have_failed(search, landscape)
        most = jnp.minimum(round_down(search.left(effort) // 2, effort.grain) - least, slots) * ~is_blind
        scan = self.scanner.lay_out(shift, region, origin, landscape.resolution, slots, most)

        # A source in an image lies on no axis through another. So the slots that the scans leave go to the
        # plane of the rugged axes, or else to the whole region.
        fine = landscape.resolution > self.scanner.first_resolution
        redrawn = (fine.sum() < 2) | (fine & (for_planes[:, size:-4] * fine.sum() < self.plane_axes))
        plane = jnp.where(redrawn, region.at(for_planes[:, :size]), origin)
        wanted = (fine.sum() >= 2) | self._expects_more(search)
        scanned = jnp.minimum(scan.points.sum() + self.plane_points * wanted, most)
        parts = (
            region.at(scattered),
            self._copies(for_copies, labels, search),
            choose(scan.axis < size, scan.theta, plane),
        )
        return _Survey(pad(jnp.concatenate(parts)), least + jnp.int32(scanned), scan, is_blind)

    def _new_copies(
        self, search: Search, theta: jax.Array, log_density: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The highest of the guesses that lie at no known peak, and whether each is worth a start."""
        peaks = search.peaks
        near = squared_distances(peaks.local, theta, search.region.domain) < 2 * search.size
        # A plateau's metric makes every point seem near, but a copy that stands above it is new.
        below = log_density < peaks.local.log_density[:, None] + self.slack
        known = (near & below & jnp.isfinite(peaks.log_mass)[:, None]).any(0)
        repeated = jnp.tril((theta[:, None] == theta).all(2), -1).any(1)
        lead = jnp.where(known | repeated, -jnp.inf, log_density - peaks.local.log_density.max())
        best = largest(lead, self.copy_starts)
        # The two best are tried however low, since a copy need not be exact.
        return best, jnp.isfinite(lead[best]) & (
            (lead[best] > -self.copy_depth) | (jnp.arange(len(best)) < 2)
        )

    @stage
    def _choose(self, search: Search, survey: _Survey, values: Values) -> tuple[Search, Starts]:
        (theta, _, scan, is_blind), peaks, landscape = survey, search.peaks, self.recall(search)
        guessed = slice(self.scattered, self.scattered + self._num_guesses(search.size))
        fresh, polished = self.fresh_starts, self.polished_starts
        # Half of the scattered starts are the highest, and half are taken blindly.
        lead = values.log_density[: self.scattered] - peaks.local.log_density.max()
        scattered = largest(lead.at[: fresh // 2].set(jnp.inf), fresh)
        copies, likely = self._new_copies(search, theta[guessed], values.log_density[guessed])
        along = values.log_density[guessed.stop : guessed.stop + len(scan.axis)]
        extremes, exist, num_peaks = self.scanner.candidates(
            scan, along, SLOTS - polished - 2 * fresh - len(copies)
        )
        in_plane = jnp.where(scan.axis == search.size, along - along.max(), -jnp.inf)
        spotted = largest(in_plane, fresh)

        unpolished = jnp.isfinite(peaks.log_mass[:polished]) & (landscape.quiet == 0)
        used = jnp.concatenate(
            [unpolished / 2, jnp.ones(fresh), likely, jnp.isfinite(in_plane[spotted]), exist]
        )
        chosen = jnp.concatenate([scattered, guessed.start + copies, guessed.stop + spotted])
        points = jnp.concatenate([peaks.local.theta[:polished], theta[chosen], extremes])
        # A small basin on a smooth landscape shows in no scan, so idle slots go to more blind starts.
        idle = (used == 0) & (jnp.arange(SLOTS) >= polished + fresh) & (self._expects_more(search) | is_blind)
        points, used = choose(idle, (theta[:SLOTS], jnp.ones(SLOTS)), (points, used))
        starts = Starts.free(
            points, self.steps * used, self.widths * conditional_scale(peaks.highest.root), polished
        )

        resolution = self.scanner.refined(landscape.resolution, scan, num_peaks)
        quiet = jnp.where((resolution > self.coarse * landscape.resolution).any(), 0, landscape.quiet + 1)
        rugged = landscape.rugged | (num_peaks > self.scanner.rugged).any()
        landscape = Landscape(resolution, rugged, landscape.hops + 1, quiet)
        return self.remember(search.charged(values.calls), landscape), starts
