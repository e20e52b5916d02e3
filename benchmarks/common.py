"""Timing, tables and the problems that the benchmarks share."""

import importlib
import json
import os
import platform
import subprocess
import sys
import time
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
SEEDS = range(3)


class Unavailable(Exception):
    """A benchmark's input is not on this machine."""


class Problem(NamedTuple):
    name: str
    target: tj.Target
    init: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    reference: Reference
    periodic: np.ndarray


def problem(name: str) -> Problem:
    if name == "black_hole":
        from . import black_hole as hole

        periodic = np.array(hole.NAMES) == "phase"
        return Problem(
            name, hole.make_target(), hole.INIT, hole.BOUNDS, Reference.read(hole.REFERENCE), periodic
        )
    if not SHARED.is_dir():
        raise Unavailable(f"the reference posteriors are not in {SHARED}; set TANGENTJAX_POSTERIORS")
    if str(SHARED) not in sys.path:
        sys.path.append(str(SHARED))
    given = importlib.import_module("problems").PROBLEMS[name]
    target = tj.Target(given.alpha, given.data, given.sigma, bounds=given.bounds, log_prior=given.log_prior)
    reference = Reference.read(SHARED / "reference" / f"{name}.npz")
    return Problem(name, target, given.init, given.bounds, reference, np.zeros(len(given.init), bool))


def evaluations(posterior: tj.Posterior) -> int:
    """A Jacobian counts as s and a Hessian as s (s + 1) / 2, on top of the call that comes with each."""
    report, size = posterior.diagnostics, len(posterior.names)
    return int(
        report.alpha_calls + size * report.jacobian_calls + size * (size + 1) // 2 * report.hessian_calls
    )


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
    return f"{float(value):,.0f}" if abs(value) >= 100 else f"{float(value):.3g}"


def machine() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    return (
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {processor}, "
        f"{os.cpu_count()} cores, Python {platform.python_version()}, float64"
    )


def _bumps(times, theta):
    return sum(theta[k] / (1 + (10 * (times - theta[k + 1])) ** 2) for k in range(0, len(theta), 2))


def spectrum(length: int, size: int, signal: float = 30.0) -> tuple[tj.Target, np.ndarray, np.ndarray]:
    """Lorentzian lines with free heights and places: mildly nonlinear, and as hard at any length.

    Returns the target, the truth, and the root of the Laplace covariance. `signal` is each line's
    signal-to-noise ratio.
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
    return (
        tj.Target(alpha, data, sigma, bounds=(truth - 10 * spread, truth + 10 * spread)),
        np.asarray(centre),
        root,
    )


def laplace_base(centre: np.ndarray, root: np.ndarray, count: int = 200) -> np.ndarray:
    return centre + np.random.default_rng(0).standard_normal((count, len(centre))) @ root.T


@jax.jit
def log_densities(target, theta):
    return jax.lax.map(target.log_density, theta, batch_size=100)
