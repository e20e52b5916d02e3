"""How accuracy, effective size and time change with the number of parameters."""

import jax
import numpy as np

import tangentjax as tj

from .common import spectrum, table, timed
from .scoring import Reference


def rows():
    for size in (12, 20, 40):
        target, centre, _ = spectrum(400, size)
        long = tj.sample(jax.random.key(99), target, centre, 400_000, method=tj.Atlas(order=1, exact=True))
        reference = Reference.from_weighted(np.asarray(long.samples), np.asarray(long.weights))
        for name, method in {
            "default": tj.Atlas(),
            "order=1, exact=True": tj.Atlas(order=1, exact=True),
        }.items():
            tj.upsample(jax.random.key(0), target, reference.base(0), method=method)
            posterior, seconds = timed(
                tj.upsample, jax.random.key(1), target, reference.base(1), method=method
            )
            report = posterior.diagnostics
            yield (
                size,
                name,
                report.derivatives.split()[0],
                reference.score(posterior),
                report.ess,
                report.error,
                report.ok,
                seconds,
            )


def main():
    header = ["s", "Atlas", "order", "score", "ESS", "error", "ok", "warm, s"]
    table("Lorentzian lines, d = 400, against a long exact run", header, rows())
