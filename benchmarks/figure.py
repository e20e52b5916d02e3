"""Draws the figure of docs/atlas.md from a real run."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._proposal.mixture import Mixture

from .common import OUT, Request

LOWER, UPPER = np.array([-3.5, -2.0]), np.array([3.5, 4.5])


def alpha(theta):
    """A parabola, most of whose mass lies in its two arms."""
    return jnp.array([(theta[1] - theta[0] ** 2 / 2 + 1) / 0.15, (theta[0] ** 2 - 4) / 2, theta[0] / 6 - 0.5])


def main(request: Request):
    target = tj.Target(alpha, bounds=(LOWER, UPPER))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        posterior = tj.sample(jax.random.key(0), target, checkpoint=path)
        saved = dict(np.load(path))
    grid = np.stack(np.meshgrid(*np.linspace(LOWER, UPPER, 300).T), -1)
    density = np.exp(jax.vmap(jax.vmap(target.log_density))(grid))
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.3), sharex=True, sharey=True, layout="constrained")

    axes[0].contourf(*np.moveaxis(grid, -1, 0), density, 12, cmap="Greys")
    particles = LOWER + (UPPER - LOWER) * saved["search/particles/unit"]
    axes[0].plot(*particles.T, ".", color="C0", label="tempered particles")
    peaks = saved["search/peaks/local/theta"][: np.isfinite(saved["search/peaks/log_mass"]).sum()]
    axes[0].plot(*peaks.T, "*", color="C1", ms=12, label="peaks")

    surrogate, points = posterior._atlas.surrogate, grid.reshape(-1, 2)
    proposal = Mixture.start(posterior._atlas.components).density(Batcher())
    log_proposal = proposal.log_density(surrogate.whitening.whiten(points), Batcher(), len(points))
    root = np.exp(log_proposal / 2).reshape(density.shape)
    axes[1].contourf(*np.moveaxis(grid, -1, 0), root, 12, cmap="Greens")
    centres = surrogate.whitening.unwhiten(surrogate.charts.centre[surrogate.charts.valid])
    axes[1].plot(*centres.T, "k+", ms=5, label=f"{len(centres)} charts")

    axes[2].hist2d(*posterior.samples.T, 120, np.c_[LOWER, UPPER], weights=posterior.weights, cmap="Blues")
    titles = "1. Search, on the true density", "2. Refine the proposal and the charts", "3. Weighted samples"
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel="θ₁")
    for panel in axes[:2]:
        panel.legend(loc="upper center", frameon=False)
    axes[0].set_ylabel("θ₂")
    figure.savefig(OUT / "atlas.png", dpi=90)
