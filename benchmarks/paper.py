"""The paper's five examples beside its figures, and Projection's speed beside the literal six steps."""

import jax
import numpy as np
from matplotlib import pyplot

import tangentjax as tj
from tangentjax import examples
from tests import literal

from .common import OUT, SHARED, laplace_base, spectrum, table, timed, warm_seconds

REPEATS = 5


def cases():
    """Name, example, method, the paper's figure, and whether the paper's own chain applies."""
    for epsilon, figure in ((0.007, 0.07), (0.07, 0.03), (0.7, 0.09)):
        yield f"parabola, epsilon {epsilon}", examples.parabola(), tj.Projection(epsilon), figure, True
    others = {
        "parabola redux": (examples.parabola_redux(), 0.04),
        "Klein, n = 200": (examples.klein(), 0.41),
        "Klein, n = 2000": (examples.klein(long_base=True), 0.33),
        "gravitational waves": (examples.gravitational_wave(), 0.10),
        "beta (0.8, 0.8)": (examples.beta(0.8, 0.8), 0.03),
        "beta (2, 4)": (examples.beta(2, 4), 0.03),
    }
    for name, (example, figure) in others.items():
        yield name, example, example.method, figure, "redux" in name


def accuracy_rows():
    chain = SHARED / "data" / "parabola-base-chain.txt"
    figure, axes = pyplot.subplots(3, 3, figsize=(12, 9), layout="constrained")
    for (name, example, method, published, has_chain), axis in zip(cases(), axes.ravel(), strict=True):

        def run(seed, base, method=method, example=example):
            posterior = tj.upsample(
                jax.random.key(seed), example.target, base, example.num_samples, method=method
            )
            return example.distance(posterior.samples, posterior.weights), posterior

        bases = [example.exact_draws(seed) for seed in range(REPEATS)]
        distances, posteriors = zip(*(run(seed, base) for seed, base in enumerate(bases)), strict=True)
        on_chain = run(0, np.loadtxt(chain))[0] if has_chain and chain.exists() else "-"
        found, edges = posteriors[0].histogram(0, example.bins, [side[0] for side in example.bounds])
        axis.stairs(example.exact_histogram().reshape(example.bins, -1).sum(1), edges, fill=True, color="0.8")
        axis.stairs(found, edges)
        axis.set_title(name)
        base_distance = np.median([example.distance(base) for base in bases])
        atlas = run(0, bases[0], tj.Atlas())[0]
        yield name, published, on_chain, np.median(distances), max(distances), base_distance, atlas
    figure.savefig(OUT / "paper.png", dpi=90)


def speed_rows():
    wave = examples.gravitational_wave()
    yield speed_row("gravitational waves", wave.target, wave.exact_draws(0), 100)
    for length, size, count, each in ((173, 2, 1500, 100), (2000, 8, 200, 500)):
        target, centre, root = spectrum(length, size)
        yield speed_row("spectrum", target, laplace_base(centre, root, count), each)


def speed_row(name, target, base, each):
    def whitened(theta):
        return target._alpha(theta) / target._sigma

    functions = whitened, jax.jacfwd(whitened), jax.jacfwd(jax.jacfwd(whitened))
    given = [np.asarray(jax.jit(jax.vmap(function))(base)) for function in functions]
    data, half_widths = (
        np.asarray(target._data / target._sigma),
        np.asarray(target._bounds[1] - target._bounds[0]) / 2,
    )

    def by_hand():
        rng = np.random.default_rng(0)
        for parts in zip(base, *given, strict=True):
            literal.six_steps(*parts, data, half_widths, 0.05, rng.standard_normal((each, len(data))))

    ours = warm_seconds(
        lambda: tj.upsample(jax.random.key(0), target, base, len(base) * each, method=tj.Projection(0.05)), 9
    )
    theirs = min(timed(by_hand)[1] for _ in range(2))
    return name, len(data), base.shape[1], len(base), each, ours, theirs, theirs / ours


def main():
    header = [
        "example",
        "paper",
        "paper's chain",
        f"median of {REPEATS} fresh bases",
        "worst",
        "base alone",
        "Atlas",
    ]
    table("Hellinger distance from quadrature", header, accuracy_rows())
    header = ["model", "d", "s", "n", "m", "Projection, s", "literal NumPy, s", "times faster"]
    table("Projection, with its derivatives, against the literal steps without them", header, speed_rows())
