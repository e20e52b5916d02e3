"""Timing, tables and the problems that the benchmarks share."""

import importlib
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj

from .scoring import Reference

OUT = Path(__file__).with_name("out")
SHARED = Path(os.environ.get("TANGENTJAX_POSTERIORS", Path(__file__).parents[2] / "shared" / "posteriors"))
SUITE = ("parabola", "BoxBOD", "klein", "Rat43", "MGH09", "Thurber", "lynx_hare")
FIELD = ("k2_24", "hd164922", "boehm", "gw150914")


class Unavailable(Exception):
    """A benchmark's input is not on this machine."""


class Request(NamedTuple):
    """What the command line asks of a part."""

    names: tuple[str, ...] = ()
    num_seeds: int | None = None
    cap: float | None = None  # seconds
    first_seed: int = 0

    def seeds(self, default: int = 3) -> range:
        return range(self.first_seed, self.first_seed + (self.num_seeds or default))

    def without_numbers(self) -> tuple["Request", list[int]]:
        words = tuple(name for name in self.names if not name.isdigit())
        return self._replace(names=words), [int(name) for name in self.names if name.isdigit()]

    def select(self, *groups: Iterable[str]) -> list[list[str]]:
        """The named members of each group, or all of a group from which none is named."""
        known = [name for group in groups for name in group]
        if unknown := [name for name in self.names if name not in known]:
            sys.exit(f"This part has no {', '.join(unknown)}. It has: {', '.join(known) or 'no names'}.")
        return [[name for name in group if name in self.names] or list(group) for group in groups]


class Problem(NamedTuple):
    name: str
    target: tj.Target
    init: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    reference: Reference
    periodic: np.ndarray
    alpha: Callable
    log_prior: Callable | None = None
    log_evidence: float = np.nan


def shared(module: str):
    """A module from the folder of reference posteriors."""
    if not SHARED.is_dir():
        raise Unavailable(f"the reference posteriors are not in {SHARED}; set TANGENTJAX_POSTERIORS")
    if str(SHARED) not in sys.path:
        sys.path.append(str(SHARED))
    return importlib.import_module(module)


def problem(name: str) -> Problem:
    if name == "black_hole":
        from . import black_hole as hole

        periodic, reference = np.array(hole.NAMES) == "phase", Reference.read(hole.REFERENCE)
        return Problem(name, hole.make_target(), hole.INIT, hole.BOUNDS, reference, periodic, hole.strain)
    given = (shared("field").FIELD if name in FIELD else shared("problems").PROBLEMS)[name]
    options = {"bounds": given.bounds, "log_prior": given.log_prior, "periodic": given.periodic}
    path = SHARED / "reference" / f"{name}.npz"
    with np.load(path) as stored:
        log_evidence = float(stored.get("log_evidence", np.nan))
    return Problem(
        name,
        tj.Target(given.alpha, given.data, given.sigma, **options),
        given.init,
        given.bounds,
        Reference.read(path),
        np.isin(np.arange(len(given.init)), given.periodic),
        given.alpha,
        given.log_prior,
        log_evidence,
    )


def evaluations(posterior: tj.Posterior) -> int:
    return int(posterior.diagnostics.evaluations)


class Outcome(NamedTuple):
    score: float
    miss: float  # of the log evidence
    reported_error: float
    ok: bool
    evaluations: int
    modes: int
    seconds: float


OUTCOME = ["score", "log evidence off by", "reported error", "ok", "evaluations", "modes", "seconds"]


def attempt(case, seed: int, *, cold: bool = False, **options) -> tuple[Outcome, tj.Posterior]:
    """`sample` from the guess of a `Problem` or `HardProblem`. A `cold` run compiles everything anew."""
    if cold:
        jax.clear_caches()
    posterior, seconds = timed(tj.sample, jax.random.key(seed), case.target, case.init, **options)
    outcome = Outcome(
        case.reference.score(posterior),
        float(posterior.log_evidence - case.log_evidence),
        float(posterior.log_evidence_error),
        bool(posterior.diagnostics.ok),
        evaluations(posterior),
        int(posterior.diagnostics.num_modes),
        seconds,
    )
    return outcome, posterior


def record(name: str, value) -> None:
    """Keeps a measurement, so that a table can be put together from separate runs."""
    draft = OUT / f"{name}.draft"
    draft.write_text(json.dumps(value))
    draft.replace(OUT / f"{name}.json")


def recorded(name: str):
    path = OUT / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def warm_seconds(function, repeats: int = 3) -> float:
    """The median, after a first call that compiles."""
    jax.block_until_ready(function())
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def in_fresh_process(module: str, *arguments):
    """What that benchmark module prints as JSON, so that nothing is compiled or allocated beforehand."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def geometric_mean(values) -> float:
    return float(np.exp(np.mean(np.log(values))))


def table(title: str, header: list[str], rows) -> None:
    """Prints Markdown, a row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def cell(value) -> str:
    if isinstance(value, str) or np.asarray(value).dtype == bool:
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{float(value):,.0f}" if abs(value) >= 100 else f"{float(value):.3g}"


def footprint() -> dict[str, int]:
    """Of this process, on Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = Path("/proc/self/maps").read_text().count("\n")
    return {"megabytes": pages * os.sysconf("SC_PAGE_SIZE") >> 20, "maps": maps}


def cores() -> int:
    """Those that this process may use, which `taskset` can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    return (
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {processor}, "
        f"{cores()} of its cores, Python {platform.python_version()}, float64"
    )


def _bumps(times, theta):
    return sum(theta[k] / (1 + (10 * (times - theta[k + 1])) ** 2) for k in range(0, len(theta), 2))


class Spectrum(NamedTuple):
    alpha: Callable
    data: jax.Array
    sigma: float
    bounds: tuple[np.ndarray, np.ndarray]
    centre: np.ndarray  # of the Laplace approximation
    root: np.ndarray  # of its covariance

    def target(self, data=None) -> tj.Target:
        return tj.Target(self.alpha, self.data if data is None else data, self.sigma, bounds=self.bounds)

    def base(self, count: int = 200) -> np.ndarray:
        return self.centre + np.random.default_rng(0).standard_normal((count, len(self.centre))) @ self.root.T


def spectrum(length: int, size: int, signal: float = 30.0) -> Spectrum:
    """Lorentzian lines with free heights and places: mildly nonlinear, and as hard at any length.

    `signal` is each line's signal-to-noise ratio.
    """
    lines = size // 2
    times = jnp.linspace(0, lines / 2, length)
    truth = np.stack([np.ones(lines), (np.arange(lines) + 0.5) / 2], 1).ravel()
    alpha = jax.tree_util.Partial(_bumps, times)
    sigma = np.sqrt(length * np.pi / 10 / lines) / signal
    data = alpha(truth) + sigma * np.random.default_rng(0).standard_normal(length)
    jacobian = jax.jit(jax.jacfwd(_bumps, 1))(times, truth) / sigma
    root = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian))
    spread = np.linalg.norm(root, axis=1)
    centre = truth + root @ root.T @ (jacobian.T @ (data - alpha(truth))) / sigma
    return Spectrum(alpha, data, sigma, (truth - 10 * spread, truth + 10 * spread), np.asarray(centre), root)


@jax.jit
def log_densities(target, theta):
    return jax.lax.map(target.log_density, theta, batch_size=100)
