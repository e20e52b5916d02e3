"""Whether a run is ever wrong while ok, over a thousand generated problems.

The names are the first seed and the number of problems. Two processes may each take a part, and `table` then
sums up all that have been recorded.
"""

import time

import jax
import numpy as np

import tangentjax as tj

from .common import OUT, Request, evaluations, record, recorded, table
from .generated import WAYS, Problem

FIRST_SEED, COUNT = 200_000, 1000  # the seeds below these are for debugging
WORST_MOMENT, WORST_EVIDENCE = 0.1, 0.2


def attempt(seed: int) -> dict | None:
    """None where the quadrature does not converge."""
    problem = Problem.of(seed)
    if (answer := problem.answer()) is None:
        return None
    row, start = {"seed": seed, "problem": str(problem), "way": problem.way}, time.perf_counter()
    with problem.in_its_precision():
        try:
            posterior = tj.sample(jax.random.key(seed), problem.target())
        except ValueError as error:
            return row | {"verdict": "refused", "misses": [np.nan] * 2, "evaluations": 0, "why": str(error)}
        misses, report = answer.misses(problem.answer_of(posterior)), posterior.diagnostics
    right = misses[0] < WORST_MOMENT and misses[1] < WORST_EVIDENCE
    verdict = ("right and ok" if right else "WRONG AND OK") if report.ok else "flagged"
    cost = {"evaluations": evaluations(posterior), "seconds": time.perf_counter() - start}
    return row | cost | {"verdict": verdict, "misses": misses, "why": " ".join(report.reasons)}


def summarise(rows: list[dict]) -> None:
    verdicts = ("right and ok", "flagged", "refused", "WRONG AND OK")

    def counts(name: str, rows: list[dict]) -> tuple:
        ok = [row["misses"] for row in rows if row["verdict"].lower().endswith("ok")] or [[np.nan] * 2]
        numbers = (str(sum(row["verdict"] == verdict for row in rows)) for verdict in verdicts)
        return name, *numbers, *np.max(ok, 0), np.median([row["evaluations"] for row in rows] or [np.nan])

    header = ["way in", *verdicts, "worst moment with ok", "worst evidence with ok", "median evaluations"]
    by_way = [counts(way, [row for row in rows if row["way"] == way]) for way in WAYS]
    table(f"{len(rows)} generated problems", header, [*by_way, counts("all", rows)])
    others = [row for row in rows if row["verdict"] != verdicts[0]]
    listed = ((str(x["seed"]), x["problem"], x["verdict"], *x["misses"], x["why"][:60]) for x in others)
    table("The others", ["seed", "problem", "verdict", "moments", "evidence", "reason"], listed)


def main(request: Request):
    if request.names == ("table",):
        return summarise([row for path in sorted(OUT.glob("ordinary-*.json")) for row in recorded(path.stem)])
    first, count = map(int, request.names or (FIRST_SEED, COUNT))
    rows, seed = [], first
    while len(rows) < count:
        rows += filter(None, [attempt(seed)])
        record(f"ordinary-{first}", rows)
        seed += 1
    summarise(rows)
    print(f"\n{seed - first - count} more were left out, since their quadrature did not converge.")
