"""The accuracy that a cap on evaluations buys, beside PyVBMC's (Acerbi 2018) with its defaults."""

import contextlib
import importlib.util
import io

import jax
import numpy as np

from .common import FIELD, Problem, Request, attempt, problem, table, timed
from .scoring import NUM_SAMPLES

SMALL = ("BoxBOD", "Rat43", "Thurber")
BUDGETS = [1000, 2000, 5000, 10_000, 20_000, 50_000]
PLAUSIBLE = (0.16, 0.84)  # the central 68% of the prior, as PyVBMC advises


def with_pyvbmc(case: Problem, seed: int) -> tuple[float, bool, int, float]:
    """Its score, its own verdict, its evaluations and its seconds."""
    from pyvbmc import VBMC

    jax.clear_caches()
    (lower, upper), log_density = case.bounds, jax.jit(case.target.log_density)
    box = (side[None] for side in (lower, upper, *(lower + share * (upper - lower) for share in PLAUSIBLE)))

    def run():
        sampler = VBMC(
            lambda x: float(log_density(x.ravel())), case.init[None], *box, {"display": "off"}, seed=seed
        )
        fitted, results = sampler.optimize()
        return fitted.sample(NUM_SAMPLES)[0], bool(results["success_flag"]), int(results["func_count"])

    with contextlib.redirect_stdout(io.StringIO()):
        (samples, ok, cost), seconds = timed(run)
    return case.reference.distance(samples) / case.reference.floor, ok, cost, seconds


def summary(runs: list[tuple[float, bool, int, float]]) -> tuple:
    scores, ok, costs, seconds = np.transpose(runs)
    return np.median(scores), scores.max(), ok.sum(), costs.max(), seconds[0]


def rows(names: list[str], samplers: list[str], budgets: list[int], seeds: range):
    for case in map(problem, names):
        for budget in budgets if "ours" in samplers else ():
            runs = [attempt(case, seed, cold=seed == seeds[0], max_evaluations=budget)[0] for seed in seeds]
            miss = max(abs(x.miss) for x in runs)
            yield case.name, budget, *summary([(x.score, x.ok, x.evaluations, x.seconds) for x in runs]), miss
        if "pyvbmc" in samplers:
            fits = []
            for seed in seeds:
                with contextlib.suppress(IndexError, np.linalg.LinAlgError):  # faults inside PyVBMC 1.5
                    fits.append(with_pyvbmc(case, seed))
            label = "PyVBMC" + f", {len(seeds) - len(fits)} crashed" * (len(fits) < len(seeds))
            yield case.name, label, *(summary(fits) if fits else [""] * 5), ""


def main(request: Request):
    # The real analyses run only if they are named, and any number is a budget.
    request, budgets = request.without_numbers()
    problems = FIELD if set(FIELD) & set(request.names) else SMALL
    (names, samplers), budgets = request.select(problems, ("ours", "pyvbmc")), budgets or BUDGETS
    if "pyvbmc" in samplers and not importlib.util.find_spec("pyvbmc"):
        print("\nPyVBMC is left out: it is not installed.")
        samplers.remove("pyvbmc")
    seeds = request.seeds()
    header = ["problem", "max_evaluations", "median score", "worst score", f"ok of {len(seeds)}"]
    header += ["most evaluations", "first run, s", "largest miss in log evidence"]
    table("Score against budget", header, rows(names, samplers, budgets, seeds))
