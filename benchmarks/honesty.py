"""Starves the atlas, and compares its verdict and estimated error with the truth."""

import dataclasses

import jax
import numpy as np
from matplotlib import pyplot

import tangentjax as tj

from .common import OUT, SUITE, Request, log_densities, problem, table

BAD = 3  # times the floor
BARE = tj.Atlas(extra_charts=0, extra_calls=0)
# name: (base points, shift of the base in standard deviations, method)
DIETS = {
    "defaults": (200, 0, tj.Atlas()),
    "20 base points": (20, 0, tj.Atlas()),
    "first order": (200, 0, tj.Atlas(order=1)),
    "no refinement": (200, 0, BARE),
    "shifted base": (200, 2, tj.Atlas()),
    "shifted, no refinement": (200, 2, BARE),
    "20 points, no refinement": (20, 0, BARE),
    "all at once": (20, 2, dataclasses.replace(BARE, order=1)),
}


def shifted(case, base, shift):
    """Moved along the posterior's longest axis, as other data would move it, and kept inside the bounds."""
    spread = base.std(0)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(base.T)))
    lower, upper = case.bounds
    margin = 1e-3 * (upper - lower)
    return (
        np.clip(base + shift * np.sqrt(values[-1]) * vectors[:, -1] * spread, lower + margin, upper - margin)
        if shift
        else base
    )


def true_error(case, posterior, exact) -> float:
    """The Hellinger distance of the surrogate from the posterior, at the samples of an exact run."""
    log_true = log_densities(case.target, exact.samples) - exact.log_evidence
    root_ratio = np.exp(np.minimum(np.nan_to_num(posterior.log_density(exact.samples) - log_true), 20) / 2)
    # The surrogate's normalisation has Monte Carlo error, which would swamp a small distance.
    mass = exact.weights @ root_ratio**2
    return float(np.sqrt(max(1 - exact.weights @ root_ratio / (np.sqrt(mass) if mass > 0.98 else 1), 0)))


def main(request: Request):
    runs, (chosen,) = [], request.select(SUITE)
    for case in map(problem, chosen):
        exact = tj.upsample(
            jax.random.key(9), case.target, case.reference.pool, 30_000, method=tj.Atlas(exact=True)
        )
        for diet, (count, shift, method) in DIETS.items():
            for seed in request.seeds():
                base = shifted(case, case.reference.base(seed, count), shift)
                posterior = tj.upsample(jax.random.key(seed), case.target, base, method=method)
                score, report = case.reference.score(posterior), posterior.diagnostics
                runs.append(
                    (
                        diet,
                        case.name,
                        score,
                        float(report.error),
                        true_error(case, posterior, exact),
                        bool(report.ok),
                    )
                )
    diets, names, scores, estimates, truths, ok = map(np.array, zip(*runs, strict=True))

    def rows():
        for diet in DIETS:
            here = diets == diet
            bad = here & (scores > BAD)
            yield (
                diet,
                here.sum(),
                bad.sum(),
                (bad & ok).sum(),
                (here & ~bad & ~ok).sum(),
                scores[here & ok].max(initial=0),
                np.median(estimates[here]),
                np.median(truths[here]),
            )

    header = [
        "diet",
        "runs",
        f"above {BAD} x floor",
        "of those, not flagged",
        "flagged though below",
        "worst score with ok",
    ]
    table("Verdicts", [*header, "median estimated error", "median true error"], rows())
    for index in np.flatnonzero((scores > BAD) & ok):
        print(f"\nMissed: {names[index]}, {diets[index]}: {scores[index]:.1f} x floor")

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    for axis, values, label in zip(
        axes, (truths, scores), ("true Hellinger error", "histogram distance / floor"), strict=True
    ):
        for flagged, colour in ((False, "#1f5fa8"), (True, "#d95f02")):
            axis.loglog(
                estimates[ok != flagged].clip(1e-3),
                values[ok != flagged].clip(1e-3),
                ".",
                color=colour,
                label="flagged" if flagged else "ok",
            )
        axis.set(xlabel="diagnostics.error", ylabel=label)
    axes[0].plot([1e-3, 1], [1e-3, 1], color="0.6", lw=1)
    axes[1].axhline(BAD, color="0.6", lw=1)
    axes[0].legend(frameon=False)
    figure.savefig(OUT / "honesty.png", dpi=90)
