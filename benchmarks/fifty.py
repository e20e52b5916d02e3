"""A nonlinear fit with 50 parameters, against quadrature."""

from .common import OUTCOME, Request, attempt, table
from .hard_problems import FIFTY


def main(request: Request):
    request.select()
    case = FIFTY()
    rows = ((seed, *attempt(case, seed)[0]) for seed in request.seeds())
    table("Sixteen dose-response curves; the first run compiles", ["seed", *OUTCOME], rows)
