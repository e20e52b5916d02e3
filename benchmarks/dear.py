"""Models of minutes a call, as foreign code on 64 workers. A wait is one call's time on that cluster."""

import resource
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj

from .common import Request, attempt, evaluations, problem, shared, table, timed


def foreign(name: str):
    """The case, its problem, and the cluster that counts."""
    dear = shared("dear")
    given, cluster = (shared("problems").PROBLEMS | shared("field").FIELD)[name], dear.Cluster()
    return problem(name)._replace(target=dear.foreign(given, cluster)), given, cluster


def changed(case, given, seed: int) -> dict[str, tj.Target]:
    """The same model, with data that have moved by their noise, and with a tenth more noise."""
    rng, box = np.random.default_rng(seed), case.target._alpha.unwrap()
    middle = (
        shared("reference").Reference.load(shared("problems").HERE / f"reference/{case.name}.npz").pool[0]
    )
    sigma = given.sigma(middle) if callable(given.sigma) else given.sigma
    # New noise about the fit moves the posterior by about its width, and leaves the fit as good.
    data = np.asarray(given.alpha(middle) + sigma * rng.standard_normal(given.data.shape))
    louder = (lambda theta: 1.1 * given.sigma(theta)) if callable(given.sigma) else 1.1 * given.sigma
    target_of = shared("score").target_of
    return {
        "data": target_of(given._replace(alpha=box, data=data)),
        "noise": target_of(given._replace(alpha=box, sigma=louder)),
    }


def rows(names: list[str], seeds: range, reruns: bool):
    for name in names:
        (case, given, cluster), budget = foreign(name), shared("dear").BUDGETS[name]
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                path, cluster.waits = Path(folder) / "calls.db", 0
                run = attempt(case, seed, max_evaluations=budget, store=path)[0]
                row, first = (
                    [name, budget, run.evaluations, cluster.waits, run.score, run.miss, run.ok],
                    path.read_bytes(),
                )
                row.append(run.seconds)
                for target in changed(case, given, seed).values() if reruns and seed == seeds[0] else ():
                    path.write_bytes(first)
                    again = tj.sample(
                        jax.random.key(seed + 1), target, case.init, max_evaluations=budget, store=path
                    )
                    row.append(f"{evaluations(again)}{'' if again.diagnostics.ok else ', flagged'}")
            yield *row, *[""] * (10 - len(row))


def long_data(size: int, seed: int) -> tuple:
    """`upsample` of a damped oscillation and a line, with wide priors, from 200 draws of Laplace's law."""
    times, rng, sigma = np.linspace(0, 10, size), np.random.default_rng(seed), 0.01 * size**0.5

    def alpha(theta):
        size, damping, frequency, phase, offset, height, place, width = theta
        wave = size * jnp.exp(-damping * times) * jnp.cos(frequency * times + phase)
        return wave + offset + height * jnp.exp(-(((times - place) / width) ** 2) / 2)

    truth = np.array([2, 0.2, 5, 0.5, 0.3, 1.5, 6, 0.3])
    bounds = np.array([[0, 0, 0.1, -np.pi, -10, 0, 0, 0.01], [20, 5, 50, np.pi, 10, 20, 10, 3]])
    noise, jacobian = rng.standard_normal(size), np.asarray(jax.jacfwd(alpha)(truth)) / sigma
    cov = np.linalg.inv(jacobian.T @ jacobian)
    base = rng.multivariate_normal(truth + cov @ (jacobian.T @ noise), cov, 200)
    target = tj.Target(alpha, np.asarray(alpha(truth)) + sigma * noise, sigma, bounds=tuple(bounds))
    posterior, seconds = timed(tj.upsample, jax.random.key(seed), target, base)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    draws, log_density = np.asarray(posterior.resample(jax.random.key(0), 200)), jax.jit(target.log_density)
    errors = (
        np.array([log_density(each) for each in draws])
        - posterior.log_density(draws)
        - posterior.log_evidence
    )
    return (
        size,
        evaluations(posterior),
        bool(posterior.diagnostics.ok),
        seconds,
        peak,
        np.mean(errors**2) ** 0.5,
    )


def main(request: Request):
    names, parts = request.select(shared("dear").BUDGETS, ("fits", "store", "long"))
    if "long" in parts:  # first, since it reports the process's peak of memory
        header = ["data", "evaluations", "ok", "seconds", "peak GB", "error of the log density"]
        table("upsample of long data", header, (long_data(10**6, seed) for seed in request.seeds()))
    if {"fits", "store"} & set(parts):
        header = ["problem", "budget", "calls", "waits", "score", "log evidence off by", "ok", "seconds"]
        header += ["calls for new data", "calls for more noise"]
        table("Small budgets", header, rows(names, request.seeds(), "store" in parts))
