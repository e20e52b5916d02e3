"""Simulated kinetics of 320 and 3,200 subjects: the time, the memory, and whether the truth is covered.

The names are numbers of subjects, each of which is fitted in a fresh process.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj

from .common import Request, evaluations, in_fresh_process, table
from .scaling import peak_gigabytes

# Near those of warfarin.
TYPICAL, SPREAD, NOISE = np.log([0.7, 0.133, 7.8]), np.array([0.85, 0.3, 0.23]), np.array([0.7, 0.12])
HOURS, DOSE = np.array([1, 3, 6, 12, 24, 48, 72, 120.0]), 100.0


def concentration(own):
    absorption, clearance, volume = jnp.exp(own).T[..., None]
    rate = clearance / volume
    return (
        DOSE
        / volume
        * absorption
        / (absorption - rate)
        * (jnp.exp(-rate * HOURS) - jnp.exp(-absorption * HOURS))
    )


def program(seen):
    import numpyro
    import numpyro.distributions as dist

    typical = numpyro.sample("typical", dist.Normal(np.log([1, 0.1, 10]), 0.5).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(np.ones(3)).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(np.array([1, 0.5])).to_event(1))
    with numpyro.plate("subjects", len(seen)):
        level = concentration(numpyro.sample("own", dist.Normal(typical, spread).to_event(1)))
    numpyro.sample("seen", dist.Normal(level, jnp.hypot(noise[0], noise[1] * level)), obs=seen)


def simulate(subjects: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    own = rng.normal(TYPICAL, SPREAD, (subjects, 3))
    level = np.asarray(concentration(own))
    return own, rng.normal(level, np.hypot(NOISE[0], NOISE[1] * level))


def measure(subjects: int, seed: int) -> list:
    (own, seen), start = simulate(subjects, seed), time.perf_counter()
    got = jax.block_until_ready(tj.sample(jax.random.key(seed), tj.Target.from_numpyro(program, seen)))
    seconds, peak = time.perf_counter() - start, peak_gigabytes()
    samples, weights = got.samples, np.asarray(got.weights)
    shared = np.hstack([samples[name] for name in ("typical", "spread", "noise")])
    offsets = (shared.mean(0) - np.r_[TYPICAL, SPREAD, NOISE]) / shared.std(0)
    covered = np.mean(np.abs(np.tensordot(weights, np.asarray(samples["own"]) < own, 1) - 0.5) < 0.45)
    report = got.diagnostics
    return [
        bool(report.ok),
        *map(float, (np.abs(offsets).max(), covered, report.ess, evaluations(got), seconds, peak)),
    ]


def main(request: Request):
    request, sizes = request.without_numbers()
    rows = (
        (str(size), *in_fresh_process("population", size, seed))
        for size in sizes or (320, 3200)
        for seed in request.seeds(1)
    )
    header = [
        "subjects",
        "ok",
        "worst shared parameter from the truth, in deviations",
        "in their 90% intervals",
    ]
    table("Simulated kinetics", [*header, "ESS", "evaluations", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
