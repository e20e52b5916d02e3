"""Runs the gravitational-wave example, prints its summary and saves a corner plot."""

import argparse

import jax

from tangentjax._api.calls import sample
from tangentjax.examples import gravitational_wave

parser = argparse.ArgumentParser(prog="python -m tangentjax.examples", description=__doc__)
parser.add_argument("picture", nargs="?", default="demo.png", help="where to save the plot")
picture = parser.parse_args().picture

jax.config.update("jax_enable_x64", True)
example = gravitational_wave()
posterior = sample(jax.random.key(0), example.target, example.init)
print(posterior)
print(f"Hellinger distance from quadrature: {example.distance(posterior.samples, posterior.weights):.3f}")
posterior.plot_corner(base=True, truths=example.init, bins=60).savefig(picture, dpi=130)
print(f"Saved {picture}")
