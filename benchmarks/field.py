"""Four real analyses with the wide priors of their fields, from a guess and with the defaults."""

import jax
import numpy as np
from matplotlib import pyplot

import tangentjax as tj

from .common import FIELD, OUT, OUTCOME, Problem, Request, attempt, evaluations, problem, record, table

LABELS = (
    *("chirp mass", "mass ratio", "spin 1", "spin 2", "distance, Mpc", "time, s"),
    *("phase", "inclination", "polarisation", "right ascension", "declination"),
)


def plot_black_hole(case: Problem, posterior: tj.Posterior) -> None:
    named = posterior.derive(lambda theta: dict(zip(LABELS, theta, strict=True)))
    named.plot_corner(list(LABELS)).savefig(OUT / "gw150914-corner.png", dpi=60)

    ascension, declination = np.asarray(posterior.samples)[:, -2:].T
    edges = np.linspace(0, 24, 361), np.linspace(-90, 90, 181)
    mass = np.histogram2d(ascension * 12 / np.pi, np.degrees(declination), edges, weights=posterior.weights)[
        0
    ]
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.4), sharex=True, sharey=True, layout="constrained")
    axes[0].pcolormesh(*edges, np.sqrt(mass.T), cmap="Blues")
    axes[1].plot(case.reference.pool[:, -2] * 12 / np.pi, np.degrees(case.reference.pool[:, -1]), "k.", ms=1)
    axes[0].set(title="GW150914", xlabel="right ascension, hours", ylabel="declination, degrees")
    axes[1].set(title="draws from the reference", xlabel="right ascension, hours", xlim=(24, 0))
    figure.savefig(OUT / "gw150914-sky.png", dpi=90)
    pyplot.close("all")


def cold_runs(case: Problem, seeds: range):
    """Yields each seed's outcome, and records them all for the comparison with the nested samplers."""
    outcomes = []
    for seed in seeds:
        outcome, posterior = attempt(case, seed, cold=True)
        outcomes.append(outcome._asdict())
        record(f"ours-{case.name}", outcomes)
        more = posterior.draw(jax.random.fold_in(jax.random.key(seed), 1))
        further = (
            case.reference.score(more),
            bool(more.diagnostics.ok),
            evaluations(more) - outcome.evaluations,
        )
        yield case.name, len(case.init), seed, *outcome, *further
        if case.name == "gw150914" and seed == seeds[0]:
            plot_black_hole(case, posterior)


def cold_table(names: list[str], seeds: range) -> None:
    rows = (row for name in names for row in cold_runs(problem(name), seeds))
    header = ["problem", "s", "seed", *OUTCOME, "score of a later draw", "ok", "evaluations"]
    table("From a guess, compiling included", header, rows)


def main(request: Request):
    cold_table(*request.select(FIELD), request.seeds())
