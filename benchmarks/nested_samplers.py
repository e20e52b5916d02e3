"""nautilus (Lange 2023) and dynesty (Speagle 2020), as streams of ever better posteriors."""

import contextlib
import multiprocessing
import time
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .common import Problem, cores
from .nautilus_networks import quick_networks

PRIOR_CELLS = 2**16  # so many that the steps in the tabulated prior are far below any feature of a posterior
GROWTH = 1.25  # of the effective size, from one point of a curve to the next


class OutOfTime(Exception):
    """The likelihood raises this, since a sampler can spend a long time inside one of its own steps."""


class UnitCube:
    """A problem as a nested sampler takes it, with its cost so far.

    The prior's profile along each axis becomes that axis's quantile transform, as a user would write it.
    What is left, such as a joint constraint, goes into the likelihood. Points of zero density are free.
    """

    def __init__(self, case: Problem, cap: float):
        self.size, self.periodic = len(case.init), np.flatnonzero(case.periodic)
        self._case, self._cap, self._masses = case, cap, _prior_masses(case)
        self._one, self._many = jax.jit(self._log_likelihood), jax.jit(jax.vmap(self._log_likelihood))
        self.evaluations, self.started = 0, time.perf_counter()

    def transform(self, unit) -> tuple[jax.Array, jax.Array]:
        """The parameters, (s,), and the log density that the transform gives them."""
        (lower, upper), log_density = self._case.bounds, 0.0
        for axis, masses in self._masses.items():
            below = jnp.asarray(np.cumsum(masses) - masses)
            cell = jnp.searchsorted(below, unit[axis], side="right") - 1
            mass = jnp.asarray(masses)[cell]
            unit = unit.at[axis].set((cell + (unit[axis] - below[cell]) / mass) / PRIOR_CELLS)
            log_density += jnp.log(mass * PRIOR_CELLS)
        return lower + (upper - lower) * unit, log_density - np.log(upper - lower).sum()

    def _log_likelihood(self, unit):
        theta, log_density = self.transform(unit)
        return self._case.target.log_density(theta) - log_density

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def __call__(self, unit: np.ndarray):
        if self.seconds > self._cap:
            raise OutOfTime
        if unit.ndim == 1:
            value = float(self._one(unit))
            self.evaluations += value > -np.inf
            return value
        values = np.array(self._many(unit))
        self.evaluations += int(np.isfinite(values).sum())
        return values


def _prior_masses(case: Problem) -> dict[int, np.ndarray]:
    """The prior's mass in equal cells, for each axis along which it is positive and not flat."""
    masses = {}
    for axis, (low, high) in enumerate(zip(*case.bounds, strict=True) if case.log_prior else ()):
        points = np.tile(case.init, (PRIOR_CELLS, 1))
        points[:, axis] = low + (high - low) * (np.arange(PRIOR_CELLS) + 0.5) / PRIOR_CELLS
        values = np.asarray(jax.vmap(case.log_prior)(points))
        if np.isfinite(values).all() and np.ptp(values) > 0:
            masses[axis] = np.asarray(jax.nn.softmax(values))
    return masses


# Each yields ever better results: points in the unit cube, their log weights, and the log evidence.
Results = Iterator[tuple[np.ndarray, np.ndarray, float]]


def _processes():
    return multiprocessing.get_context("spawn").Pool(cores()) if cores() > 1 else contextlib.nullcontext()


def with_nautilus(cube: UnitCube, seed: int, live: int, networks=_processes) -> Results:
    """Vectorised, with its networks trained on all cores, and keeping the points of its exploration."""
    import nautilus

    with networks() as pool:
        sampler = nautilus.Sampler(
            np.asarray,
            cube,
            cube.size,
            n_live=live,
            n_batch=live // 4,  # its default of 100 would leave the vectorised likelihood waiting on Python
            periodic=cube.periodic if len(cube.periodic) else None,
            vectorized=True,
            pool=(None, pool),
            seed=seed,
        )
        while True:
            sampler.run(n_eff=GROWTH * sampler.n_eff)
            yield *sampler.posterior()[:2], sampler.log_z


def with_dynesty(cube: UnitCube, seed: int, sample: str, live: int = 500) -> Results:
    """Dynamic, with every batch spent on the posterior. It takes one point at a time, so that is jitted."""
    import dynesty

    sampler = dynesty.DynamicNestedSampler(
        cube,
        np.asarray,
        cube.size,
        nlive=live,
        sample=sample,
        periodic=cube.periodic if len(cube.periodic) else None,
        rstate=np.random.default_rng(seed),
    )
    quiet = {"print_progress": False, "save_bounds": False}
    sampler.run_nested(maxbatch=0, **quiet)
    while True:
        results = sampler.results
        yield results.samples, results.logwt, results.logz[-1]
        batch = round((GROWTH - 1) * live) + 250  # large enough for good bounds
        sampler.add_batch(batch, wt_kwargs={"pfrac": 1.0}, **quiet)
        live += batch


DEFAULTS = {"nautilus": partial(with_nautilus, live=2000), "dynesty": partial(with_dynesty, sample="auto")}
# Fewer live points can be cheaper on one peak, and random walks can be where ellipsoids fit badly.
VARIANTS = {
    "nautilus_small": partial(with_nautilus, live=500),
    "nautilus_quick": partial(with_nautilus, live=500, networks=quick_networks),
    "nautilus_quick_large": partial(with_nautilus, live=2000, networks=quick_networks),
    "dynesty_walk": partial(with_dynesty, sample="rwalk"),
}
