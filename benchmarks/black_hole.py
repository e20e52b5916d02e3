"""A binary black hole injection at full size: IMRPhenomD, 8,192 complex bins, six parameters.

`python -m benchmarks.black_hole` remakes its reference, which never touches tangentjax's samplers: emcee
explores, a Gaussian mixture is fitted to its draws, and importance sampling corrects that. Millions of calls
of the full likelihood would take hours, so it uses relative binning, and prints that shortcut's error.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import ripplegw

import tangentjax as tj

from .scoring import Reference

REFERENCE = Path(__file__).with_name("black_hole_reference.npz")
NAMES = ["chirp mass", "mass ratio", "spin", "distance", "time", "phase"]  # suns, -, -, Mpc, ms, radians
TRUTH = np.array([28.0, 0.6, 0.1, 1800.0, 0.0, 0.2])
INIT = np.array([27.5, 0.7, 0.0, 1500.0, 1.0, 0.5])
# The signal holds twice the orbital phase, so its period is pi.
BOUNDS = (
    np.array([24.0, 0.25, -0.6, 500.0, -20.0, -np.pi / 2]),
    np.array([32.0, 0.95, 0.6, 4000.0, 20.0, np.pi / 2]),
)
WAVEFORM = ripplegw.waveform("IMRPhenomD", f_ref=50.0)
DURATION = 8.0
FREQUENCIES = 20 + np.arange(8192) / DURATION


def noise_sigma() -> np.ndarray:
    """Of the real and of the imaginary part of each bin, for an analytic Advanced LIGO design curve."""
    x = FREQUENCIES / 215
    power = 1e-49 * (x**-4.14 - 5 / x**2 + 111 * (1 - x**2 + x**4 / 2) / (1 + x**2 / 2))
    return np.sqrt(DURATION * power / 4)


def strain(theta, frequencies=FREQUENCIES):
    chirp_mass, ratio, spin, distance, time, phase = theta
    source = {"M_c": chirp_mass, "eta": ratio / (1 + ratio) ** 2, "s1_z": spin, "s2_z": spin}
    source |= {"d_L": distance, "phase_c": phase, "iota": 0.0}
    plus = WAVEFORM(frequencies, source)["p"]
    return plus * jnp.exp(-2j * jnp.pi * frequencies * time / 1000)


def observed() -> np.ndarray:
    real, imaginary = np.random.default_rng(0).standard_normal((2, len(FREQUENCIES)))
    return np.asarray(jax.jit(strain)(TRUTH)) + noise_sigma() * (real + 1j * imaginary)


def make_target() -> tj.Target:
    return tj.Target(strain, observed(), noise_sigma(), bounds=BOUNDS, names=NAMES, periodic=["phase"])


def binned_log_likelihood():
    """Up to a constant. A waveform over the true one is smooth, so a spline on few nodes gives it."""
    from scipy.interpolate import CubicSpline

    nodes = np.geomspace(FREQUENCIES[0], 480, 96)  # the ringdown has died away by the last
    band = nodes[-1] >= FREQUENCIES
    spline = CubicSpline(nodes, np.eye(len(nodes)))(FREQUENCIES[band])
    fiducial, data = ((x / noise_sigma())[band] for x in (np.asarray(jax.jit(strain)(TRUTH)), observed()))
    linear, quadratic = (data.conj() * fiducial) @ spline, spline.T * np.abs(fiducial) ** 2 @ spline
    at_nodes = jax.jit(strain)(TRUTH, nodes)

    def log_likelihood(theta):
        ratio = strain(theta, nodes) / at_nodes
        return (linear @ ratio).real - 0.5 * (
            ratio.real @ quadratic @ ratio.real + ratio.imag @ quadratic @ ratio.imag
        )

    return log_likelihood


def make_reference(count: int = 1_200_000) -> Reference:
    import emcee
    from sklearn.mixture import GaussianMixture

    (lower, upper), rng, binned = BOUNDS, np.random.default_rng(0), binned_log_likelihood()
    batched = jax.jit(lambda theta: jax.lax.map(binned, theta, batch_size=32))

    def log_density(unit):
        """On the unit cube, whose walls the phase's posterior stays far from."""
        inside = ((unit >= 0) & (unit <= 1)).all(1)
        return np.where(inside, batched(lower + (upper - lower) * unit), -np.inf)

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1.0), 0.2)]
    sampler = emcee.EnsembleSampler(128, len(TRUTH), log_density, moves=moves, vectorize=True)
    start = (TRUTH - lower) / (upper - lower) + 1e-3 * rng.standard_normal((128, len(TRUTH)))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 1500)
    draws = sampler.get_chain(discard=500, thin=5, flat=True)

    for size in (100_000, 100_000, 200_000, count):
        mixture = GaussianMixture(60, reg_covar=1e-7, random_state=0).fit(draws)
        # A wider copy of each component guards the tails.
        mixture.weights_ = np.concatenate([0.8 * mixture.weights_, 0.2 * mixture.weights_])
        mixture.means_ = np.tile(mixture.means_, (2, 1))
        mixture.covariances_ = np.concatenate([mixture.covariances_, 4 * mixture.covariances_])
        mixture.precisions_cholesky_ = np.concatenate(
            [mixture.precisions_cholesky_, mixture.precisions_cholesky_ / 2]
        )
        unit = rng.permutation(mixture.sample(size)[0])
        log_weights = np.concatenate(
            [log_density(x) - mixture.score_samples(x) for x in np.split(unit, size // 20_000)]
        )
        weights = np.exp(log_weights - log_weights.max())
        print(f"{size:,} draws: ESS {weights.sum() ** 2 / (weights**2).sum():,.0f}", flush=True)
        draws = unit[rng.choice(size, 40_000, p=weights**0.7 / (weights**0.7).sum())]
    reference = Reference.from_weighted(lower + (upper - lower) * unit, weights)
    error = jax.lax.map(make_target().log_density, reference.pool) - batched(reference.pool)
    print(f"binning error in log likelihood: sd {error.std():.4f}; floor {reference.floor:.4f}")
    return reference


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.savez_compressed(REFERENCE, **make_reference()._asdict())
