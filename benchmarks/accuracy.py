"""The atlas's accuracy with its defaults: on the reference suite, awkward bases and more regressions."""

import getdist
import jax
import numpy as np
from scipy import stats

import tangentjax as tj

from . import regressions
from .common import SUITE, Problem, Request, evaluations, geometric_mean, log_densities, problem, table
from .scoring import NUM_SAMPLES, Reference, mean_distance

LAVISH = tj.Atlas(exact=True, rounds=32, extra_charts=800, extra_calls=12_800)


def smoothed_distance(case: Problem, base: np.ndarray) -> float:
    """Of GetDist's kernel estimate, integrated over the reference's bins."""
    size, box = base.shape[1], case.reference.box
    names = [f"p{index}" for index in range(size)]
    ranges = {
        name: [*ends, *[True] * int(wraps)]
        for name, wraps, *ends in zip(names, case.periodic, *case.bounds, strict=True)
    }
    getdist.chains.print_load_details = False
    samples = getdist.MCSamples(samples=base, names=names, ranges=ranges, sampler="uncorrelated")
    bins = 100 if size == 1 else 30

    def membership(grid, index):
        # Each grid cell is spread evenly over the bins that it overlaps.
        edges = np.linspace(*box[:, index], bins + 1)
        edges[[0, -1]] = -np.inf, np.inf
        return np.diff(np.clip((edges[:, None] - grid) / (grid[1] - grid[0]) + 0.5, 0, 1), axis=0)

    if size == 1:
        density = samples.get1DDensity(names[0])
        return mean_distance((membership(density.x, 0) @ density.P)[None], case.reference.histograms)
    found = []
    for a, b in zip(*np.triu_indices(size, 1), strict=True):
        density = samples.get2DDensity(names[a], names[b])
        found.append((membership(density.x, a) @ density.P.T.clip(0) @ membership(density.y, b).T).ravel())
    return mean_distance(np.array(found), case.reference.histograms)


def student_distance(case: Problem, base: np.ndarray, seed: int, count: int = NUM_SAMPLES) -> float:
    """Of plain importance sampling, from a Student-t fitted to the base and with the true model."""
    lower, upper = case.bounds
    period = upper - lower
    base = np.where(case.periodic, (base - base[0] + period / 2) % period + base[0] - period / 2, base)
    centre, spread = base.mean(0), base.std(0)
    student = stats.multivariate_t(np.zeros(len(centre)), np.atleast_2d(np.corrcoef(base.T)), df=5, seed=seed)
    unit = student.rvs(count).reshape(count, -1)
    theta = centre + spread * unit
    theta = np.where(case.periodic, lower + (theta - lower) % period, theta)
    log_weights = np.asarray(log_densities(case.target, theta)) - student.logpdf(unit)
    return case.reference.distance(theta, np.exp(log_weights - log_weights.max()))


def suite_rows(names, seeds):
    scores = []
    for case in map(problem, names):
        reference, bases = case.reference, [case.reference.base(seed) for seed in seeds]
        given = [tj.upsample(jax.random.key(seed), case.target, bases[seed]) for seed in seeds]
        guessed = [tj.sample(jax.random.key(seed), case.target, case.init) for seed in seeds]
        projected = [
            tj.upsample(jax.random.key(seed), case.target, bases[seed], method=tj.Projection())
            for seed in seeds
        ]
        scores.append(
            [
                *(
                    np.median([reference.score(posterior) for posterior in group])
                    for group in (given, guessed, projected)
                ),
                np.median([smoothed_distance(case, base) for base in bases]) / reference.floor,
                np.median([student_distance(case, bases[seed], seed) for seed in seeds]) / reference.floor,
            ]
        )
        flagged = sum(not posterior.diagnostics.ok for posterior in given + guessed)
        costs = (max(map(evaluations, group)) for group in (given, guessed))
        yield case.name, len(case.init), *scores[-1], flagged, *costs
    yield "geometric mean", "", *map(geometric_mean, np.transpose(scores)), "", "", ""


def evidence_rows(names, seeds):
    for case in (problem(name) for name in names if name in ("parabola", "BoxBOD", "klein")):
        (lower, upper), size = case.bounds, len(case.init)
        along = round(3e6 ** (1 / size))
        grid = lower + (upper - lower) * (np.indices((along,) * size).reshape(size, -1).T + 0.5) / along
        exact = jax.nn.logsumexp(log_densities(case.target, grid)) + np.log((upper - lower) / along).sum()
        runs = [tj.upsample(jax.random.key(seed), case.target, case.reference.base(seed)) for seed in seeds]
        yield (
            case.name,
            f"{exact:.4f}",
            max(abs(run.log_evidence - exact) for run in runs),
            runs[0].log_evidence_error,
        )


def awkward_rows(seeds):
    case = problem("parabola")
    pool = case.reference.pool

    def lopsided(seed):
        shuffled = np.random.default_rng(seed).permutation(pool)
        left = shuffled[:, 0] < -0.37
        return np.vstack([shuffled[left][:150], shuffled[~left][:50]])

    def raw(seed):
        rng, chain = np.random.default_rng(seed), [pool[seed]]
        for _ in range(199):
            step = chain[-1] + 4 * rng.standard_normal(1)
            gain = case.target.log_density(step) - case.target.log_density(chain[-1])
            chain.append(step if np.log(rng.uniform()) < gain else chain[-1])
        return np.array(chain)

    for name, make in (("three quarters in the minor mode", lopsided), ("raw Metropolis chain", raw)):
        scores = [
            case.reference.score(tj.upsample(jax.random.key(seed), case.target, make(seed))) for seed in seeds
        ]
        yield name, len(np.unique(make(0))), np.median(scores), max(scores)


def regression_rows(names, seeds):
    for name in names:
        target, init, _ = regressions.regression(name)
        long = tj.sample(jax.random.key(99), target, init, 500_000, method=LAVISH)
        reference = Reference.from_weighted(np.asarray(long.samples), np.asarray(long.weights))
        runs = [tj.sample(jax.random.key(seed), target, init) for seed in seeds]
        reports = [run.diagnostics for run in runs]
        yield (
            name,
            len(init),
            np.median([reference.score(run) for run in runs]),
            np.median([r.ess for r in reports]),
            np.median([r.error for r in reports]),
            sum(not r.ok for r in reports),
            max(map(evaluations, runs)),
        )


def main(request: Request):
    tables, names, others = request.select(
        ("suite", "evidence", "bases", "regressions"), SUITE, regressions.NAMES
    )
    seeds = request.seeds()
    if "suite" in tables:
        header = ["problem", "s", "upsample", "sample", "Projection", "GetDist", "Student-t"]
        header += [f"flagged of {2 * len(seeds)}", "evaluations, upsample", "evaluations, sample"]
        table("Distance over the floor", header, suite_rows(names, seeds))
    if "evidence" in tables:
        header = ["problem", "quadrature", "largest miss", "reported error"]
        table("Log evidence", header, evidence_rows(names, seeds))
    if "bases" in tables:
        header = ["base", "distinct points", "median", "worst"]
        table("Awkward bases for the parabola", header, awkward_rows(seeds))
    if "regressions" in tables:
        header = ["problem", "s", "score", "ESS", "error", f"flagged of {len(seeds)}", "evaluations"]
        title = "Simulated regressions from a guess, against a long exact run"
        table(title, header, regression_rows(others, seeds))
