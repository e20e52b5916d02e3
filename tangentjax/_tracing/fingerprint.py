"""Keys by which compiled code is found again: what a function computes, not which object it is."""

import contextlib
import dataclasses
import functools
import hashlib
import numbers
import os
import re
import types
import uuid
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from tangentjax._tracing.jaxprs import blank, equations, inner_constants, is_inexact, opened, run

# These parameters are new closures at every trace. `rules_of` tells what they compute.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
}
_HIGHEST_ORDER = 2  # of the derivatives that a run takes
_PLAIN = (numbers.Number, str, bytes, np.generic, np.dtype, type(None), range, slice)
# A walk through a model's Python state ends here, so that a large object graph costs little.
_MOST_VISITS = 20_000
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# These call none of the user's Python, and have derivatives of every order in both modes.
_ORDINARY = """
abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
complex concatenate cond conj convert_element_type copy cos cosh cumsum div dot_general dynamic_slice
dynamic_update_slice eq erf erfc exp exp2 expm1 fft floor fma fmuladd gather ge gt imag integer_pow iota
is_finite jit le log log1p log2 logistic lt max min mul ne neg not one_minus_square or pad polynomial pow
real reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan scatter-add
select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
unstack
"""
_ALSO_REENTRANT = """
bessel_i0e bessel_i1e bitcast_convert_type cospi cumprod custom_jvp_call digamma erf_inv igamma igammac lgamma
reduce_prod shift_left shift_right_arithmetic shift_right_logical sinpi while xor
"""


class ByIdentity:
    """Lets an unhashable object, such as a mutable dataclass, key the compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def is_ordinary(jaxpr: Jaxpr) -> bool:
    return {equation.primitive.name for equation in equations(jaxpr)} <= set(_ORDINARY.split())


def runs_on_any_thread(jaxpr: Jaxpr) -> bool:
    """A callback may not expect two callers at once, and two batched LAPACK calls can hang a small CPU."""
    return {each.primitive.name for each in equations(jaxpr)} <= set((_ORDINARY + _ALSO_REENTRANT).split())


def key_of(jaxpr: Jaxpr) -> Hashable:
    """Equal only for programs that compute the same function of their arguments, their rules aside."""
    return _Keys().of(jaxpr)


def digest_of(jaxpr: Jaxpr, constants: Any = ()) -> str:
    """Of the operations and the numbers in them. It is the same in another process with the same JAX."""
    digest = hashlib.sha256()
    for equation in equations(jaxpr):
        literals = [np.asarray(atom.val).tolist() for atom in equation.invars if isinstance(atom, Literal)]
        options = {k: v for k, v in equation.params.items() if isinstance(v, int | float | str | tuple)}
        digest.update(re.sub(r"0x[0-9a-f]+", "", repr((equation.primitive.name, literals, options))).encode())
    for constant in (*constants, *inner_constants(jaxpr)):
        digest.update(repr(_digest(constant)).encode())
    # The lines above leave out which result goes where.
    places: dict[Any, int] = {}
    atoms = (atom for each in equations(jaxpr) for atom in (*each.invars, *each.outvars))
    atoms = (atom for atom in (*jaxpr.invars, *atoms, *jaxpr.outvars) if not isinstance(atom, Literal))
    digest.update(repr([places.setdefault(atom, len(places)) for atom in atoms]).encode())
    return digest.hexdigest()


def rules_of(jaxpr: Jaxpr, order: int = _HIGHEST_ORDER) -> frozenset[str]:
    """A digest of what its custom rules compute, or nothing if it has none."""
    found = (
        [_rule(each, order) for each in equations(jaxpr) if each.primitive.name in _RULES] if order else []
    )
    return frozenset([hashlib.sha256(repr(found).encode()).hexdigest()] if found else [])


def _rule(equation: Any, order: int) -> Any:
    """A rule is Python that JAX calls later, so the one way to know it is to trace it."""
    first = equation.params.get("num_consts", 0)
    moving = [index for index, atom in enumerate(equation.invars) if index >= first and is_inexact(atom)]

    def derivative(*inputs: Any) -> Any:
        def of_moving(*moved: Any) -> list[Any]:
            outputs = run(
                equation, list((dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))).values())
            )
            return [x for x, atom in zip(outputs, equation.outvars, strict=True) if is_inexact(atom)]

        moved = [inputs[index] for index in moving]
        if equation.primitive.name == "custom_vmap_call":
            return jax.vmap(of_moving)(*(jax.numpy.stack([x, x]) for x in moved))
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(of_moving, moved, moved)
        outputs, pull_back = jax.vjp(of_moving, *moved)
        return pull_back(outputs)

    try:
        traced = jax.make_jaxpr(derivative)(*map(blank, equation.invars))
    except Exception as error:
        # A library marks what must not be differentiated by a rule that raises. Any other is unknown.
        sources = (inner.debug_info.func_filename or "" for inner in jaxprs_in_params(equation.params))
        return type(error).__name__ if all(map(_is_installed, sources)) else uuid.uuid4().hex
    return digest_of(traced.jaxpr, traced.consts), sorted(rules_of(traced.jaxpr, order - 1))


class _Keys:
    """One walk, in which each shared part is visited once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Hashable]] = {}

    def of(self, value: Any, live: bool = False) -> Hashable:
        """`live` is for what a callback reads as it runs, where a mutable object is known by identity."""
        if isinstance(value, _PLAIN):
            return type(value).__name__, repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            self._seen[id(value)] = value, self._compound(value, live)
        return self._seen[id(value)][1]

    def _compound(self, value: Any, live: bool) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            jaxpr, constants = opened(value)
            return self._jaxpr(jaxpr), tuple(map(_digest, constants))
        if isinstance(value, jax.core.Tracer):
            return jax.typeof(value)
        if isinstance(value, jax.Array) or (isinstance(value, np.ndarray) and not live):
            return _digest(value)
        if isinstance(value, tuple) or (isinstance(value, list) and not live):
            return type(value), tuple(self.of(item, live) for item in value)
        if isinstance(value, dict) and not live:
            return tuple((name, self.of(item)) for name, item in value.items())
        if isinstance(value, types.FunctionType):
            held = (*_closure(value), value.__defaults__, *(value.__kwdefaults__ or {}).values())
            return (
                value.__code__,
                ByIdentity(value.__globals__),
                self.of(held, not _is_installed(value.__code__.co_filename)),
            )
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, tuple(value.keywords.items())), live)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.of((value.node_data(), value.children()))
        if dataclasses.is_dataclass(value) and not isinstance(value, type) and not live:
            fields = tuple(getattr(value, field.name, None) for field in dataclasses.fields(value))
            return type(value), self.of(fields)
        return hashable(value)

    def _jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def atom(item: Any) -> Hashable:
            if isinstance(item, Literal):
                return item.aval, np.asarray(item.val).tobytes()
            return numbers.setdefault(item, len(numbers)), item.aval

        def step(equation: Any) -> Hashable:
            rules = _RULES.get(equation.primitive.name, ())
            options = tuple((k, self.of(v)) for k, v in equation.params.items() if k not in rules)
            return equation.primitive, options, *map(atom, (*equation.invars, *equation.outvars))

        inputs = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
        return inputs, tuple(map(step, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _digest(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):  # its value is unknown, so it equals nothing
        return uuid.uuid4().hex
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def _is_installed(path: str) -> bool:
    """Whether code from this file is a library's, and so has no state that the user changes."""
    return "site-packages" in path or "dist-packages" in path or path.startswith(_PACKAGE)


def state_of(function: Any) -> bytes:
    """A digest of the numbers and code that a callable can reach through its closure, globals and attributes.

    It serves where the callable cannot yet be traced, as when a `Target` is an argument of the user's `jit`.
    """
    digest = hashlib.sha256()
    for value in _values_behind(function):
        digest.update(
            repr(value).encode() + b"," if isinstance(value, _PLAIN) else repr(_digest(value)).encode()
        )
    return digest.digest()


def _values_behind(function: Any) -> Iterator[Any]:
    """The plain values and the arrays."""
    pending = [function]
    seen: dict[int, Any] = {}
    while pending and len(seen) < _MOST_VISITS:
        value = pending.pop()
        if isinstance(value, _PLAIN):
            yield value
        elif id(value) not in seen and not isinstance(value, jax.core.Tracer):
            seen[id(value)] = value
            if isinstance(value, np.ndarray | jax.Array):
                yield value
            else:
                pending += reached_from(value)


def callbacks_in(jaxpr: Jaxpr) -> Iterator[Any]:
    """The Python that it calls as it runs."""
    for equation in equations(jaxpr):
        if "callback" in equation.params:
            yield getattr(equation.params["callback"], "callback_func", equation.params["callback"])


def arrays_behind(jaxpr: Jaxpr) -> Iterator[np.ndarray]:
    """Those that are not its arguments: its literals as one, inner constants, and a `BlackBox`'s arrays."""
    atoms = (atom for equation in equations(jaxpr) for atom in equation.invars)
    literals = [atom.val for atom in atoms if isinstance(atom, Literal) and is_inexact(atom)]
    yield np.unique([np.real(value) for value in literals if np.ndim(value) == 0])
    foreign = (x for each in callbacks_in(jaxpr) for x in _values_behind(getattr(each, "function", None)))
    for value in (*inner_constants(jaxpr), *foreign):
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            yield from [np.asarray(value)] if jax.dtypes.issubdtype(value.dtype, np.number) else []


def reached_from(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if _is_installed(value.__code__.co_filename):
            return [value.__qualname__, getattr(value, "__wrapped__", None)]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        # Of a module, only the attributes that the code names.
        used += [
            vars(m).get(n) for m in used if isinstance(m, types.ModuleType) for n in _names(value.__code__)
        ]
        return [value.__code__, *_closure(value), value.__defaults__, value.__kwdefaults__, *used]
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict | types.MappingProxyType):
        return list(value.values())
    if isinstance(value, types.ModuleType):
        return []
    return [getattr(value, "__dict__", None), type(value)]


def _names(code: types.CodeType) -> list[str]:
    inner = (name for item in code.co_consts if isinstance(item, types.CodeType) for name in _names(item))
    return [*code.co_names, *inner]
