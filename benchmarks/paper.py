"""The paper's five examples beside its figures, and Projection's speed beside its six steps in NumPy."""

import jax
import numpy as np
from matplotlib import pyplot

import tangentjax as tj
from tangentjax import examples

from .common import OUT, SHARED, Request, spectrum, table, warm_seconds

EPSILON = 0.05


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


def accuracy_rows(seeds):
    chain = SHARED / "data" / "parabola-base-chain.txt"
    figure, axes = pyplot.subplots(3, 3, figsize=(12, 9), layout="constrained")
    for (name, example, method, published, has_chain), axis in zip(cases(), axes.ravel(), strict=True):

        def run(seed, base, method=method, example=example):
            posterior = tj.upsample(
                jax.random.key(seed), example.target, base, example.num_samples, method=method
            )
            return example.distance(posterior.samples, posterior.weights), posterior

        bases = [example.exact_draws(seed) for seed in seeds]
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


def six_steps(rng, count, data, half_widths, theta, alpha, jacobian, hessian):
    """Samples, (count, s), and weights from one base point, whose whitened derivatives are given.

    The ambient draws of step 4 are the only array of shape (count, d), and are read once.
    """
    metric = jacobian.T @ jacobian
    pseudoinverse = np.linalg.solve(metric, jacobian.T)
    flat = hessian.reshape(len(alpha), -1)
    second_form = np.linalg.norm(flat - jacobian @ (pseudoinverse @ flat), axis=0).reshape(metric.shape)
    inverse = np.linalg.inv(metric)
    values, vectors = np.linalg.eigh(inverse)
    change = vectors * np.sqrt(values)
    terms = inverse / np.outer(half_widths, half_widths), change.T @ second_form @ change
    compactness = np.linalg.eigvalsh(terms).max() / EPSILON
    steps = rng.standard_normal((count, len(alpha))) @ pseudoinverse.T / np.sqrt(compactness)
    offsets = steps + pseudoinverse @ (alpha - data)
    form = ((offsets @ metric) * offsets).sum(1) / (1 + compactness)
    return theta + steps, (1 + 1 / compactness) ** (len(theta) / 2) * np.exp(-form / 2)


def speed_row(length: int, size: int, count: int, each: int):
    lines = spectrum(length, size)
    base, method = lines.base(count), tj.Projection(EPSILON)
    functions = lines.alpha, jax.jacfwd(lines.alpha), jax.jacfwd(jax.jacfwd(lines.alpha))
    given = [np.asarray(jax.jit(jax.vmap(function))(base)) / lines.sigma for function in functions]
    data, half_widths = np.asarray(lines.data) / lines.sigma, (lines.bounds[1] - lines.bounds[0]) / 2

    def in_numpy():
        rng = np.random.default_rng(0)
        return [six_steps(rng, each, data, half_widths, *parts) for parts in zip(base, *given, strict=True)]

    def seconds(target, base):
        return warm_seconds(
            lambda: tj.upsample(jax.random.key(0), target, base, count * each, method=method), 9
        )

    theirs = warm_seconds(in_numpy)
    ours = (
        seconds(lines.target(), base),
        seconds(tj.Target(None, data, bounds=lines.bounds), tj.Tangents(*jax.device_put([base, *given]))),
    )
    return length, size, count, each, theirs, *ours, *(theirs / x for x in ours)


def main(request: Request):
    (tables,), seeds = request.select(("examples", "speed")), request.seeds(5)
    if "examples" in tables:
        header = ["example", "paper", "paper's chain", f"median of {len(seeds)} fresh bases", "worst"]
        table("Hellinger distance from quadrature", [*header, "base alone", "Atlas"], accuracy_rows(seeds))
    if "speed" in tables:
        header = ["d", "s", "n", "m", "NumPy, s", "from the model, s", "from Tangents, s"]
        header += ["times faster, from the model", "times faster, from Tangents"]
        rows = (speed_row(*sizes) for sizes in ((173, 2, 1500, 100), (2000, 8, 200, 500)))
        table("Projection against the six steps in NumPy, which is given the derivatives", header, rows)
