"""Whether a run is ever wrong while ok, and whether its evidence error is honest, over many seeds."""

import numpy as np

from .common import OUTCOME, Outcome, Request, attempt, record, table
from .hard_problems import HARD

WORST_SCORE, WORST_MISS = 3.0, 0.2  # beyond either, a result is wrong


def summary(outcomes: list[Outcome]) -> tuple:
    runs = Outcome(*map(np.array, zip(*outcomes, strict=True)))
    miss = np.abs(runs.miss)
    worst = (values[runs.ok].max() if runs.ok.any() else np.nan for values in (runs.score, miss))
    covered = (np.mean(miss <= errors * runs.reported_error) for errors in (1, 2))
    bias = np.mean(runs.miss / runs.reported_error)
    return runs.ok.mean(), *worst, *covered, bias, np.median(runs.evaluations), np.median(runs.seconds)


def main(request: Request):
    (names,), seeds, found = request.select(HARD), request.seeds(20), {}

    def rows():
        for name in names:
            case = HARD[name]()
            found[name] = [attempt(case, seed)[0] for seed in seeds]
            record(f"hard-{name}", [outcome._asdict() for outcome in found[name]])
            yield name, len(case.init), *summary(found[name])
        yield "all", "", *summary([outcome for outcomes in found.values() for outcome in outcomes])

    header = ["problem", "s", "share ok", "worst score with ok", "worst evidence miss with ok"]
    header += ["within 1 error", "within 2 errors", "mean miss in errors"]
    header += ["median evaluations", "median seconds"]
    table(f"{len(seeds)} seeds, from a naive guess", header, rows())
    wrong = [
        (name, seed, *run)
        for name, runs in found.items()
        for seed, run in zip(seeds, runs, strict=True)
        if run.ok and not (run.score <= WORST_SCORE and abs(run.miss) <= WORST_MISS)
    ]
    if wrong:
        table("Wrong while ok", ["problem", "seed", *OUTCOME], wrong)
    else:
        print(
            f"\nNo run with ok is above {WORST_SCORE} x floor, or off in log evidence by over {WORST_MISS}."
        )
