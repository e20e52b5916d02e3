"""The emulator as a JAX model, which the atlas samples, and which stands in for `alpha` after the run."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._active.emulator import Emulator
from tangentjax._active.process import FINENESS
from tangentjax._target.model import Model
from tangentjax._tracing import probe
from tangentjax._tracing.program import Program, vector

_FAR = 1e6  # where padding lies


class _Arrays(NamedTuple):
    centre: Any
    whitening: Any
    metrics: Any  # (terms, e, e)
    scales: Any  # (terms, 2)
    places: Any  # (terms, e, n)
    weights: Any  # (n + 1 + e + e^2, k)
    origin: Any
    basis: Any
    radii: Any  # of the trust region, and about a good call
    is_good: Any  # (n,)
    defined: Any  # (e, m)
    undefined: Any


def _padded(array: np.ndarray, axis: int, value: float = 0.0) -> np.ndarray:
    """To one of a few lengths, so that a run's emulators share their compiled code."""
    length = array.shape[axis]
    step = max(1 << (length - 1).bit_length() - 1, 512) // 2 if length > 96 else 16
    widths = [(0, -length % step * (each == axis)) for each in range(array.ndim)]
    return np.pad(array, widths, constant_values=value)


def as_model(emulator: Emulator) -> Model:
    model, process, count = emulator.densities.model, emulator.process, emulator.num_defined
    weights = np.concatenate([_padded(process.weights, 0), process.polynomial])
    arrays = _Arrays(
        emulator.frame.centre,
        np.linalg.inv(emulator.frame.root),
        process.kernel.metrics,
        np.reshape(process.scales, (-1, len(FINENESS))),
        _padded(process.kernel.metrics @ process.z.T, 2),
        _padded(weights, 1),
        emulator.origin,
        _padded(emulator.basis, 0),
        np.array([emulator.radius, emulator.reach]),
        _padded(np.arange(len(process.z)) < emulator.num_good, 0),
        _padded(emulator.sites[:count].T, 1, _FAR),
        _padded(emulator.sites[count:].T, 1, _FAR) if count < len(emulator.sites) else None,
    )

    def alpha(held: _Arrays, theta: jax.Array) -> jax.Array:
        def nearest(sites: jax.Array) -> jax.Array:
            return ((sites**2).sum(0) - 2 * z @ sites).min()

        z = held.whitening @ (emulator.densities.embed(theta[None])[0] - held.centre)
        squares = (((held.metrics @ z)[..., None] - held.places) ** 2).sum(1)
        near: Any = sum(
            scale[:, None] / (1 + fine * squares) for scale, fine in zip(held.scales.T, FINENESS, strict=True)
        )
        terms = near.sum(0), jnp.ones(1), z, jnp.outer(z, z).ravel()
        scores, remoteness = (
            jnp.concatenate(terms) @ held.weights,
            jnp.where(held.is_good, squares.sum(0), jnp.inf).min(),
        )
        is_covered = (jnp.stack([z @ z, remoteness]) <= held.radii**2).all()
        if held.undefined is not None:
            is_covered &= nearest(held.defined) <= nearest(held.undefined)
        return jnp.where(is_covered, held.origin + scores @ held.basis, jnp.nan)

    program = Program.trace(alpha, jax.tree.map(jnp.asarray, arrays), vector(model.size))
    return dataclasses.replace(
        model,
        alpha=program,
        call_bytes=probe.call_bytes(program.code),
        epsilon=float(np.finfo(float).eps),
        repaired=False,
        **probe.choose_route(program.code, "auto", not model.likelihood.has_prediction)._asdict(),
    )
