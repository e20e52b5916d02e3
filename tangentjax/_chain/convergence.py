"""Split R-hat and effective sample size, for draws of shape (chains, draws, parameters)."""

import jax
import jax.numpy as jnp


def _halves(draws: jax.Array) -> jax.Array:
    half = draws.shape[1] // 2
    offsets = draws - draws[0, 0]
    largest = jnp.abs(offsets).max((0, 1))
    offsets /= jnp.where(largest > 0, largest, 1)
    return jnp.concatenate([offsets[:, :half], offsets[:, -half:]])


def _within_and_total(halves: jax.Array) -> tuple[jax.Array, jax.Array]:
    within = halves.var(1, ddof=1).mean(0)
    return within, halves.var(1).mean(0) + halves.mean(1).var(0, ddof=1)


def split_r_hat(draws: jax.Array) -> jax.Array:
    within, total = _within_and_total(_halves(draws))
    return jnp.where(within > 0, jnp.sqrt(total / within), jnp.inf)


def autocorrelation_time(draws: jax.Array) -> jax.Array:
    """Geyer's initial monotone sequence, with the spread between chains counted as correlation."""
    halves = _halves(draws)
    length = halves.shape[1]
    within, total = _within_and_total(halves)
    spectrum = jnp.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = jnp.fft.irfft(jnp.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
    correlation = jnp.where(total > 0, 1 - (within - covariance) / total, 1).at[0].set(1)
    pair_sums = correlation[: length // 2 * 2].reshape(length // 2, 2, -1).sum(1)
    return jnp.maximum(2 * jnp.maximum(jax.lax.cummin(pair_sums), 0).sum(0) - 1, 1)
