"""One optimisation's steps: Levenberg-Marquardt (More 1978) in the likelihood's metric, or in one from BFGS.

A step solves (G + damping D + brake) step = gradient, for the metric G and its diagonal D. A Jacobian counts
as s calls, so each is followed by up to s secant steps at one call apiece.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import add_roots, solve_root
from tangentjax._core.linalg import diagonal_matrix, matmul
from tangentjax._core.trees import choose, settings
from tangentjax._geometry.local import Local, conditional_scale, local_from, room_ahead
from tangentjax._geometry.metrics import metric_of
from tangentjax._search.optimiser.secants import DampedBFGS, broyden
from tangentjax._target.model import Model

NEGLIGIBLE_GAIN = 0.01  # in log density


class Iterate(NamedTuple):
    here: Local
    trial: jax.Array
    foretold: jax.Array  # the gain that the local model expects at the trial
    scale: jax.Array
    damping: jax.Array
    tether: jax.Array
    tolerance: jax.Array
    steps_left: jax.Array
    converged: jax.Array
    confirming: jax.Array  # whether the trial is `here`, which secant steps have reached

    def takes(self, reached: Local) -> jax.Array:
        return reached.is_finite() & (self.confirming | (reached.log_density > self.here.log_density))

    def foretold_well(self, reached: Local) -> jax.Array:
        return reached.log_density - self.here.log_density > self.foretold / 2


class _Secant(NamedTuple):
    iterate: Iterate
    reached: Local  # at its trial
    rows: jax.Array  # at the highest place so far
    damping: jax.Array  # there
    calls: jax.Array
    failed: jax.Array
    going: jax.Array


@settings
class LevenbergMarquardt:
    first_damping: float = 1e-2
    least_damping: float = 1e-14
    most_damping: float = 1e6  # beyond which it has converged
    easing: float = 5.0  # damping falls by this after a step that gains half of what was foretold
    least_gain: float = 1e-12  # in log density, of a step towards the very top
    wall_share: float = 0.9  # of the way to a bound that a step may go
    widening: float = 2.0  # of the damping's scale in a step, at most
    first_scale: float = 1e-3  # of a parameter's size, for the first finite differences
    most_size: float = 100.0  # that size, over the scale on which its start was chosen
    least_secant_size: int = 3  # parameters; a smaller Jacobian costs too little to be worth saving
    bfgs: DampedBFGS = DampedBFGS()

    def secant_steps(self, model: Model) -> int:
        """The most after each Jacobian. Finite differences have none, or a pool would stand idle."""
        wanted = not metric_of(model).is_learned and model.derivatives != "differences"
        return model.size if wanted and model.size >= self.least_secant_size else 0

    def init(
        self,
        model: Model,
        theta: jax.Array,
        steps: jax.Array,
        tether: jax.Array,
        tolerance: jax.Array,
        own_size: jax.Array,
    ) -> Iterate:
        zero, no, width = jnp.zeros(()), jnp.array(False), model.domain.width
        size = jnp.minimum(jnp.fmax(jnp.abs(theta), model.prior.spread), width)
        size = jnp.where(size > 0, size, jnp.minimum(width, 1))
        size = jnp.where(own_size > 0, jnp.minimum(size, self.most_size * own_size), size)
        blank = Local(theta, zero - jnp.inf, jnp.zeros_like(theta), diagonal_matrix(1 / size))
        tolerance = jnp.maximum(tolerance, max(self.least_gain, 10 * model.epsilon))
        if metric_of(model).is_learned:  # until it is, gains are foretold badly
            tolerance = jnp.minimum(tolerance, NEGLIGIBLE_GAIN)
        scale, damping = self.first_scale * size, zero + self.first_damping
        return Iterate(blank, theta, zero, scale, damping, tether, tolerance, jnp.int32(steps), no, no)

    def step(self, first: jax.Array, model: Model, iterate: Iterate) -> tuple[Iterate, jax.Array]:
        """Takes the derivatives at the trial, and any secant steps from there. Also returns their number."""
        metric, scale = metric_of(model), iterate.scale
        rows = metric.rows(model, iterate.trial, scale)
        reached, calls = local_from(model, rows, iterate.trial, scale), jnp.int32(0)
        if metric.is_learned:
            opening = self.bfgs.first_root(reached, scale / self.first_scale, iterate.tether)
            root = jnp.where(first, opening, self.bfgs.next_root(iterate.here, reached, scale))
            iterate = iterate._replace(here=iterate.here._replace(root=root))
        else:
            root = add_roots(reached.root, diagonal_matrix(iterate.tether))
        reached = reached._replace(root=root)
        if self.secant_steps(model):
            iterate, calls = self._by_secants(model, first, iterate, reached, rows)
        else:
            iterate = self._move(model, first, iterate, reached)
        # A Jacobian with its secant steps costs as much as two.
        taken = 2 if self.secant_steps(model) else 1
        return iterate._replace(steps_left=jnp.maximum(iterate.steps_left - taken, 0)), calls

    def _by_secants(
        self, model: Model, first: jax.Array, start: Iterate, reached: Local, rows: jax.Array
    ) -> tuple[Iterate, jax.Array]:
        """Steps on from a Jacobian by values alone, until the updated one fails."""
        has_rows = start.takes(reached)

        def has_moved(iterate: Iterate) -> jax.Array:
            return has_rows & (iterate.here.log_density > reached.log_density)

        def call_model(turn: tuple[jax.Array, _Secant]) -> tuple[jax.Array, _Secant]:
            wanted, state = turn
            # If the point were the same each turn, XLA would lift the call out of its loop and always make
            # it.
            theta = jnp.where(wanted, state.iterate.trial, state.iterate.here.theta)
            found, rows = broyden(model, state.iterate.here, state.rows, start.scale, theta)
            # A step that gains by luck may have jumped off a narrow ridge, so it must gain much as foretold.
            taken = state.iterate.takes(found) & state.iterate.foretold_well(found)
            return jnp.array(False), state._replace(
                reached=found._replace(log_density=jnp.where(taken, found.log_density, -jnp.inf)),
                rows=jnp.where(taken, rows, state.rows),
                calls=state.calls + 1,
                failed=~taken,
            )

        def step(state: _Secant) -> _Secant:
            iterate = self._move(model, first & (state.calls == 0), state.iterate, state.reached)
            worn = state.failed & has_moved(iterate)
            going = state.going & (iterate.steps_left > 1) & (state.calls < self.secant_steps(model)) & ~worn
            damping = jnp.where(state.failed, state.damping, iterate.damping)
            state = state._replace(iterate=iterate, damping=damping, going=going & has_rows)
            # A loop of at most one turn: under `vmap` a `cond` would call the model whether or not it is
            # wanted.
            return jax.lax.while_loop(lambda turn: turn[0], call_model, (state.going, state))[1]

        state = _Secant(start, reached, rows, start.damping, jnp.int32(0), jnp.array(False), jnp.array(True))
        state = jax.lax.while_loop(lambda state: state.going, step, state)
        # A true Jacobian is to confirm a peak, but a tethered optimisation has only to stand high.
        end = state.iterate
        unconfirmed = has_moved(end) & ~(end.converged & start.tether.any())
        again = end._replace(
            trial=end.here.theta, damping=state.damping, steps_left=start.steps_left, confirming=unconfirmed
        )
        return choose(unconfirmed, again, end), state.calls

    def _move(self, model: Model, first: jax.Array, iterate: Iterate, reached: Local) -> Iterate:
        """Takes the trial or refuses it, and chooses the next."""
        old, accepted = iterate.here, first | iterate.takes(reached)
        here = choose(accepted, reached, old)
        widest = jnp.where(first, jnp.inf, self.widening * iterate.scale)
        scale = jnp.minimum(conditional_scale(here.root), widest)
        # Damping equal to the metric along a failed step halves the next (Fletcher 1971).
        step = iterate.trial - old.theta
        along = (matmul(old.root, step) ** 2).sum() / ((step / scale) ** 2).sum()
        eased = iterate.damping / jnp.where(
            iterate.foretold_well(reached) & ~iterate.confirming, self.easing, 1
        )
        damping = jnp.where(accepted, eased, 4 * iterate.damping + 2 * jnp.nan_to_num(along))
        damping = jnp.where(first, iterate.damping, jnp.maximum(damping, self.least_damping))
        # Coleman and Li's (1996) scaling halts a parameter at its bound, and leaves the others free.
        room = jnp.maximum(room_ahead(model.domain, here.theta, here.gradient) / scale, 1e-12)
        brake = jnp.abs(here.gradient * scale) / room

        def newton(damping: jax.Array) -> tuple[jax.Array, jax.Array]:
            root = add_roots(here.root, diagonal_matrix(jnp.sqrt(damping) / scale))
            white = solve_root(root, here.gradient, transposed=True)
            return solve_root(root, white), (white**2).sum() / 2

        steps, (damped_gain, gain) = jax.vmap(newton)(jnp.stack([damping + brake, brake]))
        step = model.domain.limit(here.theta, steps[0], self.wall_share)
        usable = here.is_finite() & jnp.isfinite(step).all()
        stalled = ~first & (damped_gain < iterate.tolerance / 100) & ~accepted
        converged = usable & ((gain < iterate.tolerance) | stalled | (damping > self.most_damping))
        return iterate._replace(
            here=here,
            trial=jnp.where(usable, here.theta + step, here.theta),
            foretold=(here.gradient * step).sum() - (matmul(here.root, step) ** 2).sum() / 2,
            scale=jnp.where(usable, scale, iterate.scale),
            damping=damping,
            steps_left=jnp.where(usable & ~converged, iterate.steps_left, 0),
            converged=converged,
            confirming=jnp.array(False),
        )
