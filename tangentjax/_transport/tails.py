"""Finds the arrays whose prior has no variance to speak of, such as a horseshoe's local scales.

Where the posterior keeps such a tail, no run can measure its deviation, and that is no fault of the run.
"""

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._target.model import Model
from tangentjax._target.space.layout import SMALL_SITE

_FAR = 8.0, 12.0  # in a logarithm, from the prior's centre
_LEAST_INDEX = 4.5  # of a power law whose kurtosis can be measured


def are_heavy(model: Model, centre: jax.Array) -> jax.Array:
    """(layout.size,): the user's parameters of a large site whose prior ends in a shallow power law."""
    sizes = model.prior.sizes or (model.size,)
    is_open = (np.repeat(sizes, sizes) > SMALL_SITE) & jnp.isinf(model.domain.upper)
    near, far = jax.vmap(lambda step: -jax.grad(model.prior.log_smooth)(centre + step * is_open))(
        jnp.array(_FAR)
    )
    is_heavy = is_open & (far > 0) & (far < jnp.minimum(1.1 * near, _LEAST_INDEX))
    _, pull_back = jax.vjp(model.coordinates.from_user, model.coordinates.to_free(centre))
    return jnp.abs(pull_back(is_heavy.astype(centre.dtype))[0]) > 0
