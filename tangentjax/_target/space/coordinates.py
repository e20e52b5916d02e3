"""Between the working coordinates, in which the prior is tame, and the user's."""

import jax
import jax.numpy as jnp

from tangentjax._core.trees import record, static
from tangentjax._target.space.domain import Domain
from tangentjax._tracing.aside import Aside
from tangentjax._tracing.program import Program


@record
class Coordinates:
    """Each method takes one point. `Coordinates(domain)` is the identity."""

    user_domain: Domain
    forward: Program | None = None
    inverse: Program | Aside | None = None
    log_slope: Program | Aside | None = None
    derived: tuple[int, ...] = static(default=())  # the user's entries that are fixed or deterministic
    latent: Program | None = None  # `forward` with zeros for deterministic sites, which may be dear

    @property
    def is_identity(self) -> bool:
        return self.forward is None

    def to_user(self, theta: jax.Array) -> jax.Array:
        """(size,) to (layout.size,), which includes fixed parameters and deterministic sites."""
        return theta if self.forward is None else self.forward(theta)

    def to_free(self, theta: jax.Array) -> jax.Array:
        """The same without a call of the model, so the `derived` entries are arbitrary."""
        return self.to_user(theta) if self.latent is None else self.latent(theta)

    def from_user(self, flat: jax.Array) -> jax.Array:
        """(layout.size,) to (size,). A point without prior density is NaN, or outside the working box."""
        return flat if self.inverse is None else self.inverse(flat)

    def log_jacobian(self, theta: jax.Array) -> jax.Array:
        """log |d user / d working|, over the free parameters."""
        return jnp.zeros((), theta.dtype) if self.log_slope is None else self.log_slope(theta)
