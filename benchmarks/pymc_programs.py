"""Reference posteriors of posteriordb, and `radon`, written in PyMC and scored as their NumPyro forms are.

python -m benchmarks.pymc_programs [NAME...]
"""

import argparse

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import tangentjax as tj

from .common import shared

ORDERED = pm.distributions.transforms.ordered


def squared_exponential(x, height, length):
    return height**2 * pt.exp(-0.5 * ((x[:, None] - x) / length) ** 2)


def eight_schools(data):
    effects = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("standard", shape=8)
    pm.Normal("y", pm.Deterministic("theta", effects), data["sigma"], observed=data["y"])


def arma(data):
    mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
    expected = mu + phi * pt.concatenate([mu[None], data["y"][:-1]])
    errors = pytensor.scan(
        lambda surprise, last, theta: surprise - theta * last,
        data["y"] - expected,
        pt.zeros((), "float64"),
        theta,
        return_updates=False,
    )
    pm.Normal("y", data["y"] - errors, pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def gp_regression(data):
    kernel = pm.HalfNormal("alpha", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("rho", 25, 4))
    noise = pt.sqrt(pm.HalfNormal("sigma", 1))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", data["x"][:, None], data["y"], noise)


def gp_counts(data):
    cov = squared_exponential(data["x"], pm.HalfNormal("alpha", 2), pm.Gamma("rho", 25, 4))
    log_rate = pt.linalg.cholesky(cov + 1e-10 * np.eye(11)) @ pm.Normal("standard", shape=11)
    pm.Poisson("k", pt.exp(pm.Deterministic("f", log_rate)), observed=data["k"])


def mixture(data):
    mu, share = pm.Normal("mu", 0, 2, shape=2, transform=ORDERED), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", [share, 1 - share], mu, pm.HalfNormal("sigma", 2, shape=2), observed=data["y"])


def kilpisjarvi(data):
    level = pm.Normal("alpha", data["pmualpha"], data["psalpha"])
    trend = pm.Normal("beta", data["pmubeta"], data["psbeta"])
    pm.Normal("y", level + trend * data["x"], pm.HalfFlat("sigma"), observed=data["y"])


def diamonds(data):
    columns = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    mean = pm.StudentT("Intercept", 3, mu=8, sigma=10) + pt.dot(columns, pm.Normal("b", shape=24))
    pm.Normal("Y", mean, pm.HalfStudentT("sigma", 3, 10), observed=data["Y"])


def radon(data):
    effect = pm.Normal("effect", pm.Normal("level"), pm.Uniform("spread", 0, 100), shape=85)
    mean = effect[data["county"]] + pt.dot(data["columns"], pm.Normal("slopes", shape=3))
    pm.Normal("seen", mean, pm.Uniform("noise", 0, 100), observed=data["log_radon"])


MODELS = {
    x.__name__: x
    for x in (eight_schools, arma, gp_regression, gp_counts, mixture, kilpisjarvi, diamonds, radon)
}


def fit(write, data, seed):
    with pm.Model() as model:
        write(data)
    posterior = tj.sample(jax.random.key(seed), tj.Target.from_pymc(model))
    print(
        "   ", *(line for line in str(posterior).splitlines() if "predictive" in line or "best fit" in line)
    )
    report = posterior.diagnostics
    return posterior, (
        posterior.samples,
        np.asarray(posterior.weights),
        bool(report.ok),
        int(report.evaluations),
    )


def score(names):
    """Prints a row for each, and returns how many are right and say so."""
    programs, large = shared("programs"), shared("large")

    def small_fit(write, data, seed):
        *found, evaluations = fit(write, data, seed)[1]
        return *found, f"{evaluations:,} evaluations"

    def large_fit(write, data, seed):
        posterior, found = fit(write, data, seed)
        return large.Fit(*found, float(posterior.log_evidence))

    def among(known):
        return {name: (MODELS[name], known[name][1]) for name in names if name in known}

    return programs.score(among(programs.PROGRAMS), small_fit) + large.score(among(large.LARGE), large_fit)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    names = parser.parse_args().names
    print(f"{score(names)} of {len(names)} meet the limits")
