"""The five examples of Chua (2020). Each function returns an `Example`."""

from tangentjax.examples._example import Example
from tangentjax.examples._geometric import beta, klein, parabola, parabola_redux
from tangentjax.examples._inspiral import gravitational_wave

__all__ = ["Example", "beta", "gravitational_wave", "klein", "parabola", "parabola_redux"]
