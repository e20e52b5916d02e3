"""Marks results that have no derivative, so that asking for one is never answered with zero."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from tangentjax._core.trees import PyTree, T, is_traced


def _not_a_number(tangent: jax.Array, what: str) -> jax.Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse(cotangent: Any, _: Any, what: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise TypeError(
        f"{what} cannot be differentiated. `log_evidence`, `weights`, `mean`, `std`, `cov` and "
        "`expectation` of the default method can: use those, or wrap this in jax.lax.stop_gradient."
    )


# A tangent is computed whether or not it is used, so only its transpose can raise. Forward mode gets NaN.
_undefined = Primitive("undefined_tangent")
_undefined.def_impl(_not_a_number)
_undefined.def_abstract_eval(lambda tangent, what: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_undefined)
ad.deflinear2(_undefined, _refuse)


def moving(tangents: PyTree) -> list[jax.Array]:
    """The leaves that are not known to be zero."""
    return [
        t
        for t in jax.tree.leaves(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    ]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mark(what: str, value: jax.Array, causes: PyTree) -> jax.Array:
    return value


def _mark_tangent(what: str, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    value, causes = _mark(what, *primals), moving(tangents[1])
    if not causes:
        return value, tangents[0]
    total = sum(jnp.real(tangent).sum() for tangent in causes).astype(value.dtype)  # type: ignore[union-attr]
    return value, jnp.broadcast_to(_undefined.bind(total, what=what), value.shape)


_mark.defjvp(_mark_tangent, symbolic_zeros=True)


def without_derivative(what: str, results: T, causes: PyTree) -> T:
    """`results` as they are. If `causes` are being differentiated, the results' derivative is an error."""
    traced = [leaf for leaf in jax.tree.leaves(causes) if is_traced(leaf)]

    def mark(leaf: Any) -> Any:
        return (
            _mark(what, jnp.asarray(leaf), traced)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        )

    return jax.tree.map(mark, results) if traced else results


def frozen(tree: T) -> T:
    """Without derivatives. Under a plain `jax.grad` the result is concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
