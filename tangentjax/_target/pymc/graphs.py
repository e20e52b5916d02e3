"""PyTensor's graphs as JAX functions and as numbers."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from unittest import mock

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from tangentjax._core.trees import float_dtype

# This import asks for a hundred host devices and sets JAX's precision. Neither outlives it.
jax.devices()
_had_x64 = jax.enable_x64.get_global()
with mock.patch.dict(os.environ):
    from pymc.sampling.jax import get_jaxified_graph
jax.config.update("jax_enable_x64", _had_x64)

IN_PYTHON = Mode(linker="py", optimizer=None)  # for what runs once, and is not worth a compiler


def placeholder(like: Any, shape: Sequence[int] | None = None) -> Any:
    return pt.tensor(dtype=like.dtype, shape=like.type.shape if shape is None else tuple(map(int, shape)))


def replaced(outputs: Sequence[Any], replacements: dict[Any, Any]) -> list[Any]:
    return clone_replace(list(outputs), replacements, rebuild_strict=False)


def reads(output: Any, variables: Iterable[Any], blockers: Iterable[Any] = ()) -> bool:
    return not set(variables).isdisjoint(ancestors([output], set(blockers)))


def with_shapes_inferred(output: Any) -> Any:
    """A density may ask its random variable for a shape, and so seem to need a draw."""
    return rewrite_graph(replaced([output], {})[0], include=("ShapeOpt", "canonicalize"))


def evaluated(outputs: Sequence[Any]) -> list[np.ndarray]:
    """Of graphs without inputs. They are copies, so a later `pm.set_data` changes nothing."""
    return [np.array(value) for value in pytensor.function([], list(outputs), mode=IN_PYTHON)()]


def _with_present_data(outputs: Sequence[Any]) -> list[Any]:
    shared = [
        x for x in ancestors(outputs) if isinstance(x, SharedVariable) and isinstance(x.type, pt.TensorType)
    ]
    return replaced(outputs, {x: pt.constant(x.get_value()) for x in shared})


def in_python(inputs: Sequence[Any], output: Any) -> Callable[..., np.ndarray]:
    (output,) = _with_present_data([output])
    return pytensor.function(list(inputs), output, mode=IN_PYTHON, on_unused_input="ignore")


def in_jax(inputs: Sequence[Any], outputs: Sequence[Any], owner: str) -> Callable[..., Sequence[Any]]:
    """An invalid parameter gives no density, as in PyMC's own samplers."""
    checks = in2out(local_check_parameter_to_ninf_switch)
    checked = rewrite_graph(_with_present_data(outputs), include=(), custom_rewrite=checks)

    @functools.cache
    def converted(precision: Any) -> Callable[..., Sequence[Any]]:
        """Anew for each, since its constants become JAX's arrays."""
        try:
            with jax.core.eval_context():
                return get_jaxified_graph(list(inputs), list(checked))
        except (NotImplementedError, ValueError) as error:
            raise ValueError(
                f"PyTensor cannot turn {owner} into JAX: {error}. Rewrite what uses an Op of your own, a "
                "minibatch or a random variable outside the model, or pass the whole log likelihood to "
                "Target.from_log_likelihood as a tj.BlackBox."
            ) from error

    def call(*arguments: Any) -> Sequence[Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipping .* Op")  # checks of shapes, which JAX makes too
            warnings.filterwarnings("ignore", "Explicitly requested dtype")  # a fit turns to float64
            return converted(float_dtype())(*arguments)

    return call
