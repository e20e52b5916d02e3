"""One bilby script, run with dynesty and with the plug-in: a ringdown with an unknown noise level."""

import importlib.util
import tempfile

import numpy as np
from scipy import stats

from .common import Request, Unavailable, table

TIMES = np.linspace(0, 4, 60)


def ringdown(times, size, rate, frequency, phase):
    return size * np.exp(-rate * times) * np.sin(2 * np.pi * frequency * times + phase)


def run(sampler: str, opaque: bool):
    """The result, and the model's own count of its calls. An `opaque` likelihood hides its prediction."""
    import bilby

    class Subclass(bilby.likelihood.GaussianLikelihood):
        pass

    calls = 0

    def model(times, size, rate, frequency, phase):
        nonlocal calls
        calls += 1
        return ringdown(times, size, rate, frequency, phase)

    data = ringdown(TIMES, 2, 0.7, 1.3, 0.2) + 0.3 * np.random.default_rng(0).standard_normal(len(TIMES))
    priors = {
        "size": bilby.prior.Uniform(0, 5),
        "rate": bilby.prior.LogUniform(0.05, 5),
        "frequency": bilby.prior.Uniform(0.2, 5),
        "phase": bilby.prior.Uniform(0, 2 * np.pi, boundary="periodic"),
        "sigma": bilby.prior.LogUniform(0.05, 2),
    }
    likelihood = (Subclass if opaque else bilby.likelihood.GaussianLikelihood)(TIMES, data, model)
    bilby.core.utils.logger.setLevel("ERROR")
    bilby.core.utils.random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"outdir": folder, "print_progress": False, "check_point_plot": False, "save": False}
        result = bilby.run_sampler(likelihood, priors, sampler=sampler, nlive=500, seed=0, **quiet)
    return result, calls


def rows():
    theirs, calls = run("dynesty", False)
    yield "dynesty", theirs.log_evidence, theirs.log_evidence_err, calls, len(theirs.posterior), "", ""
    for label, opaque in (("tangentjax", False), ("tangentjax, a likelihood of one's own", True)):
        ours, calls = run("tangentjax", opaque)
        tests = [
            stats.ks_2samp(ours.posterior[key], theirs.posterior[key]) for key in ours.search_parameter_keys
        ]
        agreement = max(test.statistic for test in tests), min(test.pvalue for test in tests)
        yield label, ours.log_evidence, ours.log_evidence_err, calls, len(ours.posterior), *agreement


def main(request: Request):
    request.select()
    if not importlib.util.find_spec("bilby"):
        raise Unavailable("bilby is not installed")
    header = ["sampler", "log evidence", "error", "calls", "draws", "largest Kolmogorov distance", "its p"]
    table("A bilby script", header, ((label, f"{value:.3f}", *rest) for label, value, *rest in rows()))
