"""The cost at which each peer matches the accuracy of `sample`, its base chain and warm-up included."""

import jax
import numpy as np
from matplotlib import pyplot

import tangentjax as tj

from . import mcmc
from .accuracy import smoothed_distance, student_distance
from .common import OUT, SUITE, Request, evaluations, geometric_mean, problem, record, table, timed
from .mcmc import Curve

COLOURS = {
    "Atlas": "#1f5fa8",
    "NUTS": "#d95f02",
    "emcee, small": "#b3aee0",
    "emcee, large": "#5e57a8",
    "Projection": "#66a61e",
    "Student-t": "#e7298a",
    "GetDist": "0.4",
}
MCMC = ("NUTS", "emcee, small", "emcee, large")


def measure(name: str, request: Request) -> dict:
    case, slow = problem(name), name == "black_hole"
    reference = case.reference
    jax.clear_caches()

    def ours(seeds, **options):
        """Medians of evaluations, warm seconds and distance, and the seconds that compiling added."""
        runs = [timed(tj.sample, jax.random.key(seed), case.target, case.init, **options) for seed in seeds]
        warm = np.median([seconds for _, seconds in runs[1:]])
        distance = np.median([reference.score(run) for run, _ in runs]) * reference.floor
        flagged = sum(not run.diagnostics.ok for run, _ in runs)
        return Curve(
            [np.median([evaluations(run) for run, _ in runs])], [warm], [distance], max(runs[0][1] - warm, 0)
        ), flagged

    atlas, flagged = ours(range(1 + len(request.seeds(2 if slow else 4))))  # the first compiles
    goal, budget = atlas.distances[0], request.cap or (30 if slow else 8)
    curves = {"Atlas": atlas}
    curves["NUTS"] = mcmc.nuts(case, goal, budget, 100 if slow else 2000)
    # Fewer walkers can need fewer evaluations, and more walkers less time.
    for peer, walkers in zip(MCMC[1:], (32, 128) if slow else (256, 1024), strict=True):
        curves[peer] = mcmc.ensemble(case, goal, budget, 25, walkers)

    # The rest get 200 exact draws as their base, at no cost.
    base, count = reference.base(0), 10_000 if slow else 100_000
    for peer, cost, run in (
        ("Student-t", count, lambda: student_distance(case, base, 0, count)),
        ("GetDist", 200, lambda: smoothed_distance(case, base)),
    ):
        first = timed(run)[1]
        distance, seconds = timed(run)
        curves[peer] = Curve([cost], [seconds], [distance], max(first - seconds, 0))
    (_, first), (projected, seconds) = (
        timed(tj.upsample, jax.random.key(0), case.target, base, method=tj.Projection()) for _ in range(2)
    )
    curves["Projection"] = Curve(
        [evaluations(projected)], [seconds], [reference.score(projected) * reference.floor], first - seconds
    )
    given = reference.score(tj.upsample(jax.random.key(0), case.target, base))
    return {
        "size": len(case.init),
        "floor": reference.floor,
        "noise": reference.noise,
        "flagged": flagged,
        "given": given,
        "curves": curves,
    }


def cost_to_match(curve: Curve, goal: float, noise: float) -> tuple[float, float, bool]:
    """Evaluations and warm seconds, and whether they are extrapolated.

    Beyond the run, the squared distance less the reference's noise is taken to fall as 1 / length. It
    falls more slowly while bins are still empty, so this favours the peer.
    """
    if curve.distances[-1] <= goal:
        return curve.evaluations[-1], curve.seconds[-1], False
    longer = (curve.distances[-1] ** 2 - noise**2) / (goal**2 - noise**2)
    steps = len(curve.distances)

    def extended(series):
        each = (series[-1] - series[0]) / (steps - 1) if steps > 1 else 0
        return series[-1] + each * steps * (longer - 1)

    return extended(curve.evaluations), extended(curve.seconds), True


def ratios(result: dict) -> dict:
    atlas = result["curves"]["Atlas"]
    costs = {
        peer: cost_to_match(result["curves"][peer], atlas.distances[0], result["noise"]) for peer in MCMC
    }
    cold = min(costs[peer][1] + result["curves"][peer].compile_seconds for peer in MCMC)
    return {
        "costs": costs,
        "evaluations": min(cost[0] for cost in costs.values()) / atlas.evaluations[0],
        "warm": min(cost[1] for cost in costs.values()) / atlas.seconds[0],
        "cold": cold / (atlas.seconds[0] + atlas.compile_seconds),
    }


def cost_rows(results: dict):
    for name, result in results.items():
        atlas, found = result["curves"]["Atlas"], ratios(result)
        peers = [
            f"{cost / 1e6:.2f} M, {seconds:,.1f} s" + "*" * guessed
            for cost, seconds, guessed in found["costs"].values()
        ]
        ours = f"{atlas.evaluations[0] / 1e3:.0f} k, {atlas.seconds[0]:.1f} s"
        yield (
            name,
            result["size"],
            atlas.distances[0] / result["floor"],
            ours,
            *peers,
            found["evaluations"],
            found["warm"],
            found["cold"],
        )
    large = [ratios(result) for result in results.values() if result["size"] >= 3]
    if large:
        yield (
            "geometric mean, s >= 3",
            *[""] * 6,
            *(geometric_mean([x[kind] for x in large]) for kind in ("evaluations", "warm", "cold")),
        )


def draw_panel(axis, result: dict, kind: str) -> None:
    found, goal = ratios(result), result["curves"]["Atlas"].distances[0]
    for peer, curve in result["curves"].items():
        extra = curve.compile_seconds * (kind == "cold")
        x = np.array(curve.evaluations) if kind == "evaluations" else np.array(curve.seconds) + extra
        marker = "*" if peer == "Atlas" else "o" if len(x) == 1 else None
        axis.loglog(
            x,
            curve.distances,
            color=COLOURS[peer],
            marker=marker,
            ms=13 if peer == "Atlas" else 5,
            label=peer,
        )
        if peer in MCMC and found["costs"][peer][2]:
            end = found["costs"][peer][kind != "evaluations"] + extra
            axis.loglog([x[-1], end], [curve.distances[-1], goal], ":", color=COLOURS[peer])
    axis.axhline(result["floor"], color="0.8", lw=1, zorder=0)
    axis.set_xlabel(
        {"evaluations": "model evaluations", "warm": "seconds, warm", "cold": "seconds, with compiling"}[kind]
    )


def plot(results: dict) -> None:
    figure, grid = pyplot.subplots(
        len(results), 3, figsize=(12, 2.6 * len(results)), squeeze=False, layout="constrained"
    )
    for axes, (name, result) in zip(grid, results.items(), strict=True):
        for axis, kind in zip(axes, ("evaluations", "warm", "cold"), strict=True):
            draw_panel(axis, result, kind)
        axes[0].set_ylabel(f"{name}\nhistogram distance")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    figure.savefig(OUT / "peers.png", dpi=75)

    shown = {"lynx_hare": "Predator-prey ODE, 8 parameters", "black_hole": "Black hole, 6 parameters"}
    if shown.keys() <= results.keys():
        figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
        for axis, (name, title) in zip(axes, shown.items(), strict=True):
            draw_panel(axis, results[name], "evaluations")
            axis.set(title=title, ylabel="distance from the true posterior")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(OUT / "headline.png", dpi=90)


def main(request: Request):
    results, (names,) = {}, request.select((*SUITE, "black_hole"))
    for name in names:
        results[name] = measure(name, request)
        record("peers", results)
    header = [
        "problem",
        "s",
        "score",
        "sample",
        *MCMC,
        "times fewer evaluations",
        "times faster, warm",
        "times faster, cold",
    ]
    table("Cost of equal accuracy (* extrapolated)", header, cost_rows(results))
    others = ("GetDist", "Projection", "Student-t")
    rows = (
        (name, x["given"], *(x["curves"][peer].distances[0] / x["floor"] for peer in others), x["flagged"])
        for name, x in results.items()
    )
    table(
        "Distance over the floor, from one base of 200 draws",
        ["problem", "Atlas", *others, "runs of `sample` flagged"],
        rows,
    )
    plot(results)
