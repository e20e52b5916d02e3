"""Digests that tell, in another process, whether a checkpoint is of the same run."""

import dataclasses
import hashlib
import re

import jax
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._driver.request import Request
from tangentjax._target.model import Model
from tangentjax._tracing.fingerprint import digest_of, state_of
from tangentjax._tracing.jaxprs import inner_constants
from tangentjax._tracing.program import programs_in

MODEL, PRIOR, RULE, INNER = "model", "prior", "derivative rule", "constant of an inner jit"


def of(request: Request) -> dict[str, str]:
    """Each entry is named as a message would name it."""
    model, codes = request.model, [program.code for program in programs_in(request.model)]
    return {
        "key": _of_arrays(jax.random.key_data(request.key)),
        "set of options": repr((request.atlas, request.num_samples, request.num_starts)),
        "precision": str(float_dtype()),
        "start": _of_arrays((request.init, request.base)),
        "set of parameters": repr((model.layout.names, model.domain.periodic, model.derivatives)),
        PRIOR: _of_arrays((dataclasses.replace(model.prior, draws=None), model.coordinates)),
        "set of data or noise": _of_arrays(model.likelihood),
        "array in the model": _of_arrays(model.alpha),
        INNER: _of_arrays([list(inner_constants(code.jaxpr)) for code in codes]),
        RULE: repr(sorted({rule for code in codes for rule in code.rules})),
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


def _of_code(model: Model) -> str:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(jax.tree.structure(model.likelihood))).encode())
    for program in programs_in(model):
        digest.update(digest_of(program.code.jaxpr).encode())
        for callback in program.code.callbacks:
            digest.update(state_of(getattr(callback, "function", callback)))
    return digest.hexdigest()
