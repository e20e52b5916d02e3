"""The count of what the model has been asked for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Calls(NamedTuple):
    """The numbers of points at which `alpha` and its derivatives were evaluated, padding included."""

    alpha: Any = 0
    jacobian: Any = 0
    hessian: Any = 0
    gradient: Any = 0  # of a scalar, by reverse mode
    idle: Any = 0  # evaluations among these that only filled a mesh or an accelerator

    @classmethod
    def none(cls) -> "Calls":
        """Zeros of the type that a loop carries."""
        return cls(*np.zeros(len(cls._fields), np.int32))

    def plus(self, other: "Calls", times: Any = 1) -> "Calls":
        return Calls(*(jnp.int32(a) + jnp.int32(times * b) for a, b in zip(self, other, strict=True)))

    def evaluations(self, size: int) -> Any:
        """The whole cost in calls of the model, for `size` working coordinates."""
        return self.alpha + size * self.jacobian + size * (size + 1) // 2 * self.hessian + 2 * self.gradient

    def planned(self, size: int) -> Any:
        """The cost by which a run decides. It is the same on any devices, and so the run is too."""
        return self.evaluations(size) - self.idle
