"""Digests that tell, in another process, whether a checkpoint is of the same run."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._atlas.method import Options, Request
from .._core.trees import PyTree, float_dtype
from .._target.fingerprint import state_of
from .._target.jaxprs import equations
from .._target.model import Model
from .._target.program import programs_in

MODEL = "model"


def of(request: Request, options: Options) -> dict[str, str]:
    """Each entry is named as a message would name it."""
    model = request.model
    return {
        "key": _of_arrays(jax.random.key_data(request.key)),
        "set of options": repr((options.atlas, options.num_samples, request.num_starts)),
        "precision": str(float_dtype()),
        "start": _of_arrays((request.init, request.base)),
        "set of parameters": repr((model.layout.names, model.domain.periodic, model.derivatives)),
        "prior": _of_arrays((model.prior, model.coordinates)),
        "set of data or noise": _of_arrays(model.observation),
        "array in the model": _of_arrays(model.alpha),
        MODEL: _of_code(model),
    }


def _of_arrays(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(
            jax.random.key_data(leaf)
            if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
            else leaf
        )
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _equations(model: Model) -> Iterator[Any]:
    for program in programs_in(model):
        yield from equations(program.code.jaxpr)


def calls_foreign_code(model: Model) -> bool:
    """Such code can depend on files and on other processes, which no digest sees."""
    return any("callback" in equation.params for equation in _equations(model))


def _of_code(model: Model) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jax.tree.structure(model.observation))).encode())
    for equation in _equations(model):
        literals = [np.asarray(atom.val).tolist() for atom in equation.invars if hasattr(atom, "val")]
        options = {
            name: value
            for name, value in equation.params.items()
            if isinstance(value, int | float | str | tuple)
        }
        digest.update(re.sub(r"0x[0-9a-f]+", "", repr((equation.primitive.name, literals, options))).encode())
        if "callback" in equation.params:
            callback = getattr(equation.params["callback"], "callback_func", equation.params["callback"])
            digest.update(state_of(getattr(callback, "function", callback)))
    return digest.hexdigest()
