"""A sampler for Cobaya: name `tangentjax.cobaya.Tangentjax` in the `sampler` block."""

from tangentjax.cobaya._sampler import Tangentjax

__all__ = ["Tangentjax"]
