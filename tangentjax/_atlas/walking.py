"""Scouts that trace a profile of the posterior by predictor and corrector (Raue et al. 2009).

A walker pushes one parameter on, moves the others as the local metric foretells, and climbs back to the crest
with that one pinned. So it follows a thin ridge round its bends, and through a pass to what lies beyond.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.trees import choose
from .._geometry.local import Local, solve_root
from .._search.climbing import Ends, Starts
from .._target.domain import Domain

HOPS, STEPS = 8, 4  # of a walk, and of each climb back
_DEPTH = 8.0  # in log density below a usual draw, at which a hop has failed
_LENGTHENING, _SHORTENING = 1.5, 3.0  # of the stride, after a success and after a failure
_MOST_FAILURES = 2  # in a row
_PINNED = 20.0  # the tether of the pushed parameter, over the first stride
_WALL_SHARE = 0.9  # of the way to a bound that a hop may go
_LEAST_PROGRESS = 0.05  # of a stride, below which a bound has stopped the walk


class Walkers(NamedTuple):
    """Each field has the leading axis SLOTS."""

    here: Local  # the last place on high ground
    heading: jax.Array  # (SLOTS, s): 1 or -1 for the pushed parameter, and all zero for one who does not walk
    tether: jax.Array  # (SLOTS, s)
    stride: jax.Array  # in the pushed parameter; zero until the metric at the origin is known
    failures: jax.Array

    @classmethod
    def at(cls, starts: Starts, heading: jax.Array) -> "Walkers":
        count, size = heading.shape
        zero = jnp.zeros(count)
        here = Local(starts.theta, zero, jnp.zeros((count, size)), jnp.zeros((count, size, size)))
        return cls(here, heading, starts.tether, zero, jnp.int32(zero))


def hop(walkers: Walkers, ends: Ends, usual: jax.Array, domain: Domain, steps: Any) -> tuple[Walkers, Starts]:
    """Takes in the latest climbs and gives the next. `usual` is the log density of a usual draw."""
    first, heading = walkers.stride == 0, walkers.heading
    high = ends.local.is_finite() & (ends.local.log_density > usual - _DEPTH)
    here = choose(high | first, ends.local, walkers.here)
    # A low place on the crest itself is the end of the ridge, and no shorter stride would get past it.
    failures = jnp.where(high, 0, jnp.where(ends.converged | first, _MOST_FAILURES, walkers.failures + 1))

    def covariance_with(root: jax.Array, vector: jax.Array) -> jax.Array:
        return solve_root(root, solve_root(root, vector, transposed=True))

    tangent = jax.vmap(covariance_with)(here.root, heading)
    variance = (tangent * heading).sum(1)
    stride = walkers.stride * jnp.where(high, _LENGTHENING, 1 / _SHORTENING)
    stride = jnp.where(first, jnp.sqrt(variance), stride)
    tether = jnp.where(first[:, None] & (heading != 0), _PINNED / stride[:, None], walkers.tether)
    move = domain.limit(here.theta, tangent * (stride / variance)[:, None], _WALL_SHARE)
    going = (failures < _MOST_FAILURES) & ((move * heading).sum(1) > _LEAST_PROGRESS * stride)
    theta = choose(going, domain.wrap(here.theta + move), here.theta)
    walkers = Walkers(here, heading * going[:, None], tether, stride, jnp.int32(failures))
    return walkers, Starts.tethered(theta, steps * going, tether)
