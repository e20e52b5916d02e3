"""Whether a run under a small budget is ever wrong while ok. Any number is a budget."""

import numpy as np

from .common import OUTCOME, Request, attempt, problem, table
from .hard import WORST_MISS, WORST_SCORE
from .hard_problems import HARD

REAL = ("BoxBOD", "Rat43", "Thurber", "lynx_hare", "boehm", "k2_24")
BUDGETS = [100, 300, 1000, 3000]


def main(request: Request):
    request, budgets = request.without_numbers()
    (names,), wrong = request.select([*REAL, *HARD]), []

    def rows():
        for name in names:
            case = HARD[name]() if name in HARD else problem(name)
            for budget in budgets or BUDGETS:
                runs = {seed: attempt(case, seed, max_evaluations=budget)[0] for seed in request.seeds(20)}
                ok = {seed: run for seed, run in runs.items() if run.ok}
                bad = (
                    seed for seed, run in ok.items() if run.score > WORST_SCORE or abs(run.miss) > WORST_MISS
                )
                wrong.extend((name, budget, seed, *ok[seed]) for seed in bad)
                worst = max((run.score for run in ok.values()), default=np.nan)
                yield name, budget, len(runs), len(ok), worst, np.median([run.score for run in runs.values()])

    table("Small budgets", ["problem", "budget", "runs", "ok", "worst score with ok", "median score"], rows())
    table("Wrong while ok", ["problem", "budget", "seed", *OUTCOME], wrong)
