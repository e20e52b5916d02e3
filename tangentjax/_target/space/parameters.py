"""Traces the user's functions of the parameters as programs of the working coordinates."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax

from tangentjax._core.trees import PyTree, record, static
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.layout import Layout
from tangentjax._tracing.flow import constant_indices
from tangentjax._tracing.program import Program, vector

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
# True while a function of a joint target's part is traced. A batch then often leaves its parameters unmoved.
IN_A_PART = contextvars.ContextVar("in_a_part", default=False)
_WRAPPERS = {"alpha": "tj.BlackBox(alpha, like=data)", "log_likelihood": "tj.BlackBox(log_likelihood)"}


@record
class Parameters:
    """The user's parameters as a function of the working coordinates."""

    coordinates: Coordinates
    layout: Layout = static()
    size: int = static()
    from_prior: bool = static(default=False)  # whether `prior=` gave the layout
    whole: Layout | None = static(default=None)  # of a joint target, if these are one part's

    def __call__(self, theta: jax.Array) -> PyTree:
        flat = self.coordinates.to_user(theta)
        return (
            self.layout.unflatten(flat)
            if self.whole is None
            else self.layout.among(self.whole.unflatten(flat))
        )

    def trace(self, name: str, function: Any, convert: Callable[[Any], Any] = lambda value: value) -> Program:
        """The user's `function`, which errors call `name`, with `convert` applied to what it returns."""
        program = Program.trace(
            lambda held, theta: convert(self._apply(name, held[0], held[1](theta))),
            (function, self),
            vector(self.size),
        )
        _refuse_overrun(
            name, program, self.layout.shapes, "`prior`" if self.from_prior else "`init` and `bounds`"
        )
        return program

    def _apply(self, name: str, function: Any, given: PyTree) -> Any:
        token = IN_A_PART.set(self.whole is not None)
        try:
            return function(given)
        except UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace `{name}`. Write it with jax.numpy and without branches on the parameters"
                + (f", or wrap it as {_WRAPPERS[name]}." if name in _WRAPPERS else ".")
            ) from error
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            if not self.from_prior:
                raise
            shapes = self.layout.shape_of
            found = f"one array of shape {shapes['']}" if "" in shapes else f"a tree with the shapes {shapes}"
            raise ValueError(
                f"`{name}` cannot take the parameters that `prior` describes, {found}: it raised {error!r}. "
                f"Give `prior` the structure, names and shapes that `{name}` expects."
            ) from error
        finally:
            IN_A_PART.reset(token)


def _refuse_overrun(name: str, program: Program, shapes: tuple[tuple[int, ...], ...], source: str) -> None:
    """JAX clamps a constant index that is past the end of the parameters, so one would stand for two."""
    for shape, length, index in constant_indices(program):
        if shape in shapes and not -length <= index < length:
            raise ValueError(
                f"`{name}` reads entry {index} of parameters of shape {shape}. Give {source} the "
                f"shape that `{name}` expects."
            )
