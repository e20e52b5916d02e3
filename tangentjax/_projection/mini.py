"""The mini-distributions of Chua (2020), in the form whose cost is free of the ambient dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import eigh, svd
from tangentjax._core.linalg import einsum, matmul, transpose
from tangentjax._geometry.tangent import Tangent

# The weights of a direction of negative signature exist only for compactness above one.
_LEAST_INDEFINITE_COMPACTNESS = 2.0


class Mini(NamedTuple):
    """One base point in whitened tangent coordinates z, with step = inverse_root @ z."""

    inverse_root: jax.Array
    offset: jax.Array
    signs: jax.Array
    metric_term: jax.Array  # lambda^2
    curvature_term: jax.Array  # kappa
    residual_bend: jax.Array
    tangent_bend: jax.Array
    usable: jax.Array


def whiten(tangent: Tangent, half_widths: jax.Array) -> Mini:
    """`half_widths` are the box's, infinite where it is open."""
    finite = jnp.array([jnp.isfinite(part).all() for part in tangent]).all()
    tangent = jax.tree.map(lambda part: jnp.where(finite, part, 1), tangent)
    left, values, right = svd(tangent.root)
    # At a singular metric lambda diverges, and the step along the null direction tends to a finite limit.
    floor = jnp.finfo(values.dtype).eps * jnp.maximum(values[0], 1)
    inverse_root = matmul(right.T / jnp.maximum(values, floor), left.T)

    def in_z(form: jax.Array) -> jax.Array:
        return matmul(matmul(inverse_root.T, form), inverse_root)

    in_box = inverse_root / half_widths[:, None]
    forms = jnp.stack([matmul(in_box, transpose(in_box)), in_z(tangent.second_form)])
    metric_term, curvature_term = jnp.abs(eigh(forms)[0]).max(-1)
    held = (values[-1] > floor) | (jnp.abs(right[-1] / half_widths).max() > 1e-6)
    bends = in_z(tangent.residual_bend), in_z(tangent.tangent_bend)
    return Mini(
        inverse_root, tangent.offset, tangent.signs, metric_term, curvature_term, *bends, finite & held
    )


def compactness_scale(mini: Mini, kind: str) -> jax.Array:
    """Epsilon times the compactness of eq:simplecompactness."""
    if kind == "constant":
        return jnp.ones_like(mini.metric_term)
    scale = jnp.maximum(mini.metric_term, mini.curvature_term)
    # A flat, unbounded manifold has no length but the noise's, which the constant compactness uses.
    flat = (mini.metric_term == 0) & (scale < jnp.finfo(scale.dtype).eps ** 0.5)
    return jnp.where(flat, 1, scale)


def admissible(mini: Mini, compactness: jax.Array) -> jax.Array:
    indefinite = (mini.signs < 0).any(-1)
    return jnp.where(indefinite, jnp.maximum(compactness, _LEAST_INDEFINITE_COMPACTNESS), compactness)


def log_weight(mini: Mini, compactness: jax.Array, z: jax.Array) -> jax.Array:
    """eq:gaussianweights, for z drawn from N(0, I / compactness)."""
    c = compactness[..., None]
    return 0.5 * jnp.log1p(mini.signs / c).sum(-1) - 0.5 * ((mini.offset + z) ** 2 / (c + mini.signs)).sum(-1)


def linear_change(mini: Mini, z: jax.Array) -> jax.Array:
    """The change in log density that the tangent plane predicts."""
    return -(mini.signs * z * (mini.offset + z / 2)).sum(-1)


def error_ratio(mini: Mini, compactness: jax.Array, z: jax.Array) -> jax.Array:
    """eq:errorweights over the weight."""
    bent, leaning = (einsum("...ab,...b->...a", form, z) for form in (mini.residual_bend, mini.tangent_bend))
    delta_i = 0.5 * (z * bent).sum(-1)
    delta_m = (mini.offset * bent + 1.5 * z * leaning + 0.5 * mini.signs * bent**2).sum(-1)
    delta_m += 2 * delta_i
    return delta_m / (delta_m + (1 + compactness) * (1 - delta_i))
