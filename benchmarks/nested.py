"""What nautilus and dynesty spend to be as accurate as `sample`, compiling included on both sides.

Every run is recorded in benchmarks/out, and the comparison is made from all the records there. So samplers
can be named and run apart, and `table` runs none. A peer's seed is run again only for a longer cap.
"""

import contextlib
import io
import itertools
import time
from typing import NamedTuple

import jax
import numpy as np
from matplotlib import pyplot
from scipy import special

from .common import FIELD, OUT, Problem, Request, geometric_mean, problem, record, recorded, table
from .field import cold_table
from .nested_samplers import DEFAULTS, VARIANTS, OutOfTime, UnitCube
from .quadrature import over_rows

PROBLEMS = (*FIELD, "klein", "Rat43", "MGH09", "Thurber", "lynx_hare")
PEERS = DEFAULTS | VARIANTS
CAP = 600.0  # seconds, unless the command line says otherwise
MARGIN = 0.97  # a peer stops at this share of the best score that `sample` has on record
FITTED = 4  # the last points of a curve, which span a doubling of the effective size
FALLING = 0.8  # unless their squared score falls to this share, the peer is stuck and has no trend to follow


class Cost(NamedTuple):
    evaluations: float
    seconds: float
    mark: str = ""  # "*" if extrapolated, ">" if only a lower limit


def goal_for(name: str) -> float:
    return MARGIN * min((run["score"] for run in recorded(f"ours-{name}") or ()), default=0)


def follow(case: Problem, peer: str, seed: int, cap: float) -> dict:
    """A peer's curve: evaluations, seconds, score and evidence miss at each stage, and its whole cost."""
    jax.clear_caches()
    cube, points = UnitCube(case, cap), []
    transform = over_rows(lambda unit: cube.transform(unit)[0])
    with (
        contextlib.redirect_stdout(io.StringIO()),  # dynesty reports the end of its time as a crash
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.suppress(OutOfTime),
        contextlib.closing(PEERS[peer](cube, seed)) as results,
    ):
        for unit, log_weights, log_evidence in results:
            seconds, paused = cube.seconds, time.perf_counter()
            score = (
                case.reference.distance(transform(unit), special.softmax(log_weights)) / case.reference.floor
            )
            points.append([cube.evaluations, seconds, score, float(log_evidence - case.log_evidence)])
            cube.started += time.perf_counter() - paused  # scoring is not the peer's time
            if score <= goal_for(case.name):
                break
    noise = case.reference.noise / case.reference.floor
    return {"points": points, "spent": [cube.evaluations, cube.seconds], "cap": cap, "noise": noise}


def peer_rows(names: list[str], peers: list[str], seeds: range, cap: float):
    for seed, name, peer in itertools.product(seeds, names, peers):
        curve = recorded(f"{peer}-{name}-{seed}")
        if curve is None or (curve["cap"] < cap and all(x[2] > goal_for(name) for x in curve["points"])):
            curve = follow(problem(name), peer, seed, cap)
            record(f"{peer}-{name}-{seed}", curve)
        yield name, peer, seed, *(curve["points"] or [[*curve["spent"], "unfinished", ""]])[-1]


def recorded_curves(name: str, peer: str) -> list[dict]:
    return list(itertools.takewhile(bool, (recorded(f"{peer}-{name}-{seed}") for seed in itertools.count())))


def cost_to_match(curve: dict, goal: float) -> Cost:
    """Between two measured points, or beyond the last along the trend of the last few.

    A sample's squared score, less the reference's noise, is inversely proportional to its effective size.
    So cost is taken as linear in that inverse, with the slope that was measured.
    """
    if not curve["points"]:
        return Cost(*curve["spent"], ">")
    points = np.array(curve["points"])
    costs, scores = points[:, :2], points[:, 2]
    sizes, wanted = (1 / np.maximum(x**2 - curve["noise"] ** 2, 1e-9) for x in (scores, goal))
    if (scores <= goal).any():
        first = np.argmax(scores <= goal)
        pair = slice(max(first - 1, 0), first + 1)
        return Cost(*(np.interp(wanted, sizes[pair], column) for column in costs[pair].T))
    if len(points) < FITTED or sizes[-FITTED] > FALLING * sizes[-1] or goal <= curve["noise"]:
        return Cost(*costs[-1], ">")
    slopes = (costs[-1] - costs[-FITTED]) / (sizes[-1] - sizes[-FITTED])
    return Cost(*(costs[-1] + slopes * (wanted - sizes[-1])), "*")


def median_cost(costs: list[Cost]) -> Cost:
    """A run above the median could be dearer still without moving it, so its mark is dropped."""
    values = np.array([cost[:2] for cost in costs])
    deciding = (values <= np.sort(values, 0)[len(costs) // 2]).any(1)
    marks = {cost.mark for cost in itertools.compress(costs, deciding)}
    return Cost(*np.median(values, 0), "".join(sorted(marks)))


class Comparison(NamedTuple):
    score: float
    flagged: int
    ours: Cost
    curves: dict[str, list[dict]]
    costs: dict[str, Cost]

    @classmethod
    def read(cls, name: str) -> "Comparison | None":
        runs = recorded(f"ours-{name}")
        curves = {peer: seeds for peer in PEERS if (seeds := recorded_curves(name, peer))}
        if not runs or not curves:
            return None
        score, *ours = (np.median([run[key] for run in runs]) for key in ("score", "evaluations", "seconds"))
        costs = {
            peer: median_cost([cost_to_match(curve, score) for curve in curves[peer]]) for peer in curves
        }
        return cls(score, sum(not run["ok"] for run in runs), Cost(*ours), curves, costs)

    def ratio(self, kind: int, peer: str | None) -> tuple[float, str]:
        """A peer's evaluations (0) or seconds (1) over ours, and its mark. None stands for the best peer."""
        theirs = self.costs[peer] if peer else min(self.costs.values(), key=lambda cost: cost[kind])
        return theirs[kind] / self.ours[kind], theirs.mark


def marked(text: str, marks: str) -> str:
    return "> " * (">" in marks) + text + "*" * ("*" in marks)


def comparison_rows(found: dict[str, Comparison], peers: list[str]):
    def cost(value: Cost | None) -> str:
        return (
            marked(f"{value.evaluations / 1e3:,.0f} k, {value.seconds:,.0f} s", value.mark) if value else "-"
        )

    def ratios(group: list[Comparison], peer: str | None = None):
        for kind in (0, 1):
            values, marks = zip(*(each.ratio(kind, peer) for each in group), strict=True)
            yield marked(f"{geometric_mean(values):,.1f}", "".join(marks))

    for name, each in found.items():
        theirs = (cost(each.costs.get(peer)) for peer in peers)
        yield name, each.score, each.flagged, cost(each.ours), *theirs, *ratios([each])
    for label, names in (("field", FIELD), ("all", PROBLEMS)):
        if group := [found[name] for name in names if name in found]:
            complete = [all(peer in each.costs for each in group) for peer in peers]
            singly = (
                "{} x, {} x".format(*ratios(group, peer)) if has_all else "-"
                for peer, has_all in zip(peers, complete, strict=True)
            )
            yield f"geometric mean, {label}", "", "", "", *singly, *ratios(group)


def plot_peer(axis: pyplot.Axes, kind: int, peer: str, curves: list[dict], goal: float) -> None:
    """Each seed's curve, dotted where it is extrapolated."""
    colour = f"C{1 + list(PEERS).index(peer)}"
    for curve in curves:
        points = np.reshape(curve["points"], (-1, 4))
        axis.loglog(points[:, kind], points[:, 2], ".-", color=colour, label=peer)
        if (cost := cost_to_match(curve, goal)).mark == "*":
            axis.loglog([points[-1, kind], cost[kind]], [points[-1, 2], goal], ":", color=colour)


def plot(found: dict[str, Comparison]) -> None:
    figure, grid = pyplot.subplots(
        len(found), 2, figsize=(9, 2.4 * len(found)), squeeze=False, sharey="row", layout="constrained"
    )
    for axes, (name, each) in zip(grid, found.items(), strict=True):
        for kind, axis in enumerate(axes):
            axis.loglog(each.ours[kind], each.score, "*", color="C0", ms=13, label="tangentjax")
            axis.tick_params("x", which="minor", labelbottom=False)
            for peer, curves in each.curves.items():
                plot_peer(axis, kind, peer, curves, each.score)
        axes[0].set(xlabel="model evaluations", ylabel=f"{name}\ndistance / floor")
        axes[1].set(xlabel="seconds, with compiling")
    lines = {line.get_label(): line for axis in grid[:, 0] for line in axis.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(OUT / "nested.png", dpi=75)


def main(request: Request):
    names, samplers = request.select(PROBLEMS, ("ours", *PEERS, "table"))
    if "ours" in samplers:
        cold_table(names, request.seeds())
    if peers := [peer for peer in PEERS if peer in samplers and (peer in DEFAULTS or peer in request.names)]:
        header = ["problem", "peer", "seed", "evaluations", "seconds", "score", "log evidence off by"]
        table(
            "Where each peer stopped", header, peer_rows(names, peers, request.seeds(1), request.cap or CAP)
        )
    if found := {name: each for name in names if (each := Comparison.read(name))}:
        peers = [peer for peer in PEERS if any(peer in each.costs for each in found.values())]
        header = ["problem", "score", "flagged", "sample", *peers, "times fewer evaluations", "times faster"]
        title = "Cost of equal accuracy (* extrapolated; > stopped short, with no trend to follow)"
        table(title, header, comparison_rows(found, peers))
        plot(found)
