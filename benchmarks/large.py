"""Eight programs of 44 to 2,519 parameters, against NUTS, nutpie and the adjusted microcanonical sampler.

The names are of programs and of samplers. `ours` runs with the defaults, and `budget` with the evaluations
that NUTS takes for 4,000 draws. Each result is recorded, and `table` puts them together.
"""

import time

import jax
import numpy as np
from scipy.stats import gmean

import tangentjax as tj

from .common import OUT, Request, evaluations, record, recorded, shared, table
from .gradient_samplers import PEERS, Program

BUDGETS = {
    "theophylline": 162_000,
    "sparse_credit": 695_000,
    "membrane": 650_000,
    "pulsar": 6_100_000,
    "radon": 278_000,
    "warfarin": 180_000,
    "item_response": 321_000,
    "volatility": 646_000,
}
SAMPLERS, GOAL = ("ours", "budget", *PEERS), 10_000


def by_us(model, data: dict, seed: int, budget: int | None) -> dict:
    start = time.perf_counter()
    got = tj.sample(jax.random.key(seed), tj.Target.from_numpyro(model, data), max_evaluations=budget)
    fit = shared("large").Fit(jax.block_until_ready(got.samples), np.asarray(got.weights), True, 0)
    return {
        "seconds": time.perf_counter() - start,
        "error": max(shared("large").errors(fit, data)),
        "ess": float(got.diagnostics.ess),
        "evaluations": evaluations(got),
        "ok": bool(got.diagnostics.ok),
        "evidence": float(got.log_evidence - data.get("log_evidence", 0)),
        "evidence error": float(got.log_evidence_error),
    }


def by_peer(peer: str, model, data: dict, seed: int) -> dict:
    """Its time is extended to the goal from its rate of effective draws."""
    import arviz

    start = time.perf_counter()
    program = Program.of(model, data, seed)
    draws, gradients, drawing = PEERS[peer](program, seed)
    seconds = time.perf_counter() - start
    sites = jax.vmap(program.sites)(draws)
    columns = np.hstack([np.reshape(sites[name], (len(draws), -1)) for name in program.latent]).T
    ess = min(arviz.ess(column[None], method="mean") for column in columns)
    fit = shared("large").Fit(sites, np.ones(len(draws)), True, 0)
    return {
        "seconds": seconds + drawing * (GOAL / ess - 1),
        "error": max(shared("large").errors(fit, data)),
        "ess": float(ess),
        "evaluations": 2 * gradients,
    }


def summarise() -> None:
    def runs(sampler: str, name: str) -> list[dict]:
        return [recorded(path.stem) for path in sorted(OUT.glob(f"large-{sampler}-{name}-*.json"))]

    for sampler in SAMPLERS[:2]:
        rows = [
            (
                name,
                f"{sum(run['ok'] for run in own)} of {len(own)}",
                max(run["error"] for run in own),
                ", ".join(f"{run['evidence']:.2f}" for run in own),
                *(np.median([run[key] for run in own]) for key in ("evidence error", "ess", "evaluations")),
            )
            for name in BUDGETS
            if (own := runs(sampler, name))
        ]
        header = ["ok", "worst moment", "log evidence, less any reference", "its error", "ESS", "evaluations"]
        table(sampler, ["program", *header], rows)

    def compare(title: str, ours: str, measure) -> None:
        samplers = ours, *PEERS
        rows = [
            (name, *(gmean([measure(run) for run in runs(sampler, name)]) for sampler in samplers))
            for name in BUDGETS
            if all(runs(sampler, name) for sampler in samplers)
        ]
        rows = [(*row, row[2] / row[1], min(row[3:]) / row[1], min(row[2:]) / row[1]) for row in rows]
        ratios = "NUTS / ours", "better of the other two / ours", "best / ours"
        table(title, ["program", *samplers, *ratios], [*rows, ("all", *gmean([row[1:] for row in rows]))])

    compare("Evaluations for each effective draw", "budget", lambda run: run["evaluations"] / run["ess"])
    compare("Seconds for 10,000 effective draws", "ours", lambda run: run["seconds"])


def main(request: Request):
    if request.names == ("table",):
        return summarise()
    names, samplers = request.select(BUDGETS, SAMPLERS)
    for name in names:
        model, path = shared("large").LARGE[name]
        data = dict(np.load(path))
        for sampler in samplers:
            for seed in request.seeds():
                jax.clear_caches()  # every time includes compiling
                if sampler in PEERS:
                    row = by_peer(sampler, model, data, seed)
                else:
                    row = by_us(model, data, seed, BUDGETS[name] if sampler == "budget" else None)
                record(f"large-{sampler}-{name}-{seed}", row)
                print(name, sampler, seed, *(f"{key} {value:.6g}," for key, value in row.items()), flush=True)
