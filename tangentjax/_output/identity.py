"""Digests that tell, in another process, whether a checkpoint is of the same run."""

import hashlib
import re
import types
from typing import Any

import jax
import numpy as np

from .._atlas.method import Options, Request
from .._core.trees import PyTree, float_dtype
from .._target.fingerprint import equations
from .._target.fingerprint import reached_from as reached_from
from .._target.program import Program

MODEL = "model"
_MOST_VISITS = 5000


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


def _of_code(tree: PyTree) -> str:
    digest = hashlib.sha256(
        repr(re.sub(r"0x[0-9a-f]+", "", str(jax.tree.structure(tree.observation)))).encode()
    )
    for program in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program)):
        for equation in equations(program.code.jaxpr) if isinstance(program, Program) else ():
            literals = [np.asarray(atom.val).tolist() for atom in equation.invars if hasattr(atom, "val")]
            options = {
                name: value for name, value in equation.params.items() if isinstance(value, int | float | str)
            }
            digest.update(repr((equation.primitive.name, literals, options)).encode())
            if "callback" in equation.params:
                _add_python(digest, equation.params["callback"])
    return digest.hexdigest()


def _add_python(digest: Any, function: Any) -> None:
    """The code, floats and arrays that foreign code can reach. Whole numbers and lists are mostly its records."""
    seen, pending = {}, [function]
    while pending and len(seen) < _MOST_VISITS:
        value = pending.pop()
        if id(value) in seen or isinstance(value, list | int | str | bytes):
            continue
        seen[id(value)] = value
        if isinstance(value, types.CodeType):
            digest.update(
                value.co_code
                + repr([x for x in (*value.co_names, *value.co_consts) if isinstance(x, int | str)]).encode()
            )
        if isinstance(value, float | complex | np.ndarray | jax.Array):
            digest.update(np.asarray(value).tobytes())
        else:
            pending += reached_from(value)
