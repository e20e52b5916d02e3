"""Fits a black hole's ringdown in simulated noise, and draws the result beside the exact answer."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import tangentjax as tj
from tangentjax._output.extras import require
from tangentjax._output.plots import MAIN_COLOUR

TIMES, SIGMA = np.linspace(0, 20, 41), 0.35  # in ms, and in the signal's first height
PRIOR = {"frequency": (150.0, 350.0), "damping time": (0.5, 20.0)}  # in Hz and ms
TRUTH = {"frequency": 250.0, "damping time": 4.0}
BINS, CELLS = 80, 5  # along each parameter, and of the quadrature in a bin
LEVELS = (0.99, 0.9, 0.5)


def ringdown(p: dict[str, Any], times: np.ndarray = TIMES) -> jax.Array:
    return jnp.exp(-times / p["damping time"]) * jnp.cos(2e-3 * np.pi * p["frequency"] * times)


def by_quadrature(target: tj.Target) -> np.ndarray:
    """The probability of each bin."""
    shares = (np.indices((BINS * CELLS,) * 2).reshape(2, -1) + 0.5) / (BINS * CELLS)
    points = {
        name: low + (high - low) * x for (name, (low, high)), x in zip(PRIOR.items(), shares, strict=True)
    }
    probability = np.asarray(jax.nn.softmax(jax.lax.map(target.log_density, points, batch_size=1000)))
    return probability.reshape(BINS, CELLS, BINS, CELLS).sum((1, 3))


def draw_fit(axis: Any, posterior: tj.Posterior, data: np.ndarray) -> None:
    times = np.linspace(TIMES[0], TIMES[-1], 400)
    curves = jax.vmap(lambda p: ringdown(p, times))(posterior.resample(jax.random.key(1), 4000))
    band = np.quantile(curves, [0.05, 0.95], 0)
    axis.fill_between(times, *band, color=MAIN_COLOUR, alpha=0.25, lw=0, label="90% credible")
    axis.plot(times, ringdown(posterior.best_fit().parameters, times), color=MAIN_COLOUR, label="best fit")
    axis.errorbar(TIMES, data, SIGMA, fmt="o", ms=3.5, lw=0.7, color="0.15", label="data")
    axis.set(xlabel="time (ms)", ylabel="strain", title="The data and the fit")
    axis.legend(frameon=False, ncols=3, loc="upper right")


def draw_posterior(axis: Any, found: np.ndarray, exact: np.ndarray, edges: list[np.ndarray]) -> None:
    def with_levels(bins: np.ndarray) -> tuple[Any, ...]:
        heights = np.sort((smooth := ndimage.gaussian_filter(bins, 0.8)).ravel())[::-1]
        return (
            *((x[1:] + x[:-1]) / 2 for x in edges),
            smooth.T,
            heights[np.searchsorted(heights.cumsum(), LEVELS)],
        )

    *grid, levels = with_levels(found)
    axis.contourf(*grid, [*levels, 1], colors=[(MAIN_COLOUR, alpha) for alpha in (0.2, 0.45, 0.8)])
    axis.contour(*with_levels(exact), colors="0.1", linewidths=1, linestyles="dashed")
    axis.fill([], [], color=MAIN_COLOUR, alpha=0.45, lw=0, label="tangentjax")
    axis.plot([], [], "--", color="0.1", lw=1, label="exact, by quadrature")
    axis.plot(*TRUTH.values(), "*", color="#d95f02", ms=10, label="truth")
    axis.set(xlabel="frequency (Hz)", ylabel="damping time (ms)", title="The posterior: 50%, 90% and 99%")
    axis.legend(frameon=False, loc="upper right")


def main(picture: str) -> None:
    pyplot = require("matplotlib.pyplot", "plot")
    data = np.asarray(ringdown(TRUTH)) + SIGMA * np.random.default_rng(0).standard_normal(len(TIMES))
    target = tj.Target(ringdown, data, SIGMA, prior=PRIOR)
    posterior = tj.sample(jax.random.key(0), target)
    print(posterior)
    found, edges = posterior.histogram(list(PRIOR), BINS, list(PRIOR.values()))
    exact = by_quadrature(target)
    print(f"Hellinger distance from quadrature: {tj.hellinger(found, exact):.3f}")
    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(12, 4.5), width_ratios=[3, 2], layout="constrained"
    )
    draw_fit(left, posterior, data)
    draw_posterior(right, np.asarray(found), exact, [np.asarray(x) for x in edges])
    figure.savefig(picture, dpi=130)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tangentjax.examples", description=__doc__)
    parser.add_argument("picture", nargs="?", default="demo.png", help="where to save the plot")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().picture)
