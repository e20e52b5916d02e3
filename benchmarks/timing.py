"""First and later calls, what calling a cheap model saves, and an injection campaign under vmap."""

import json
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage

from .common import SUITE, Request, attempt, in_fresh_process, problem, spectrum, table, timed, warm_seconds
from .hard_problems import HARD

CHEAP = ("Thurber", "lynx_hare", "shells", "curved_sheet")
WAYS = {
    "default": {},
    "with a budget": {"max_evaluations": 2_000_000},
    "exact": {"method": tj.Atlas(exact=True)},
}


def measure(name: str, cache: str, repeats: str) -> list[float]:
    """Seconds for the first `sample`, then the medians for later ones and for `upsample`."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    case, keys = problem(name), jax.random.split(jax.random.key(0), 1 + int(repeats))
    first, *later = (timed(tj.sample, key, case.target, case.init)[1] for key in keys)
    given = [timed(tj.upsample, key, case.target, case.reference.base(0))[1] for key in keys[1:]]
    return [first, *(float(np.median(seconds)) for seconds in (later, given) if seconds)]


def suite_rows(names):
    for name in names:
        size = len(problem(name).init)
        with tempfile.TemporaryDirectory() as cache:
            first, *warm = in_fresh_process("timing", name, cache, 3)
            yield name, size, first, *in_fresh_process("timing", name, cache, 0), *warm


def campaign_rows(count: int = 100):
    lines = spectrum(200, 4)
    noise = lines.sigma * np.random.default_rng(1).standard_normal((count, 200))
    data, keys = lines.alpha(lines.centre) + noise, jax.random.split(jax.random.key(0), count)

    def summary(key, data):
        posterior = tj.sample(key, lines.target(data), lines.centre, 10_000)
        return posterior.weights @ (posterior.samples < lines.centre), posterior.diagnostics.ok

    compiled, compile_seconds = timed(lambda: jax.jit(jax.vmap(summary)).lower(keys, data).compile())
    (ranks, ok), seconds = timed(compiled, keys, data)
    jax.block_until_ready(summary(keys[0], data[0]))
    looped = timed(lambda: list(map(summary, keys, data)))[1]
    yield compile_seconds, seconds, looped, looped / seconds, ok.sum(), (jnp.abs(ranks - 0.5) < 0.45).mean()


def cheap_rows(seeds: range):
    for name in CHEAP:
        case = HARD[name]() if name in HARD else problem(name)
        for way, options in WAYS.items():
            first = attempt(case, 0, cold=True, **options)[0]
            runs = [attempt(case, seed, **options)[0] for seed in seeds]
            medians = np.median([(run.seconds, run.evaluations, run.score) for run in runs], 0)
            yield name, way, first.seconds, *medians


def weighing_row(name: str, count: int = 8192):
    """Microseconds for each sample, in one batch as large as a round's."""
    case = problem(name)
    posterior = tj.sample(jax.random.key(0), case.target, case.init)
    surrogate, points = posterior._atlas.surrogate, posterior.samples[:count]
    on_charts = stage(lambda charts, x, count: charts.estimate(x, Batcher(), count=count))
    x, model = surrogate.whitening.whiten(points), jax.jit(jax.vmap(case.target.log_density))
    ways = (lambda: model(points), lambda: on_charts(surrogate, x, count))
    return name, *(1e6 * warm_seconds(way, 15) / count for way in ways)


def main(request: Request):
    tables, names = request.select(("calls", "campaign", "cheap"), SUITE)
    terms = jnp.asarray(np.random.default_rng(0).standard_normal((100_000, 1000)))
    log_sum_exp = jax.jit(lambda terms: jax.nn.logsumexp(terms, axis=1))
    print(f"\nLog-sum-exp over 100,000 x 1,000 terms: {warm_seconds(lambda: log_sum_exp(terms)):.2f} s")
    if "campaign" in tables:
        header = ["compile, s", "jit(vmap(sample)), s", "a warm loop, s", "times faster", "ok"]
        header += ["truths inside the 90% interval"]
        table("100 data sets, d = 200, s = 4, 10,000 samples each", header, campaign_rows())
    if "cheap" in tables:
        header = ["problem", "way", "first call, s", "warm, s", "evaluations", "score"]
        table("Cheap models, by what stands in for them", header, cheap_rows(request.seeds(3)))
        header = ["problem", "the model", "the charts"]
        table("Microseconds to weigh a sample", header, map(weighing_row, CHEAP[:2]))
    if "calls" in tables:
        header = ["problem", "s", "first sample", "with a full persistent cache"]
        table("Seconds for 100,000 samples", [*header, "warm sample", "warm upsample"], suite_rows(names))


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
