"""Gives a program finite derivatives where its value is finite but autodiff forms zero times infinity.

A dose of zero raised to a fitted power is the type: that entry does not move with the parameters, yet the
slope of the power there is infinite. One pass over the program finds the operations that may meet such an
entry, and only those get a rule that sets its derivative to zero. That is exact and calls the model no more
often, and a program with no such operation stays as it is.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from tangentjax._tracing import factorising, flow
from tangentjax._tracing.jaxprs import blank, interpret, is_inexact, opened, run
from tangentjax._tracing.program import Program


class May(enum.Flag):
    """What may be true of some entries of an array."""

    NOTHING = 0
    VARY = enum.auto()  # with the parameters
    STICK = enum.auto()  # at one value, for a whole region of the parameters
    VANISH = enum.auto()  # that is, stick at zero
    DIVERGE = enum.auto()  # as one over such a zero does
    OVERFLOW = enum.auto()  # or underflow, as an exponential does
    CROSS = enum.auto()  # zero, as a grid less a fitted centre does


_FIXED = May.STICK | May.VANISH


class _Known(NamedTuple):
    may: May
    value: np.ndarray | None = None  # of a constant


class _Scope(NamedTuple):
    arrays_only: bool  # whether to follow only the zeros that constant arrays hold
    roots_only: bool


class _Plan(NamedTuple):
    steps: dict[int, Any]  # by an equation's index: a function in its place, or plans for its inner programs
    outputs: list[_Known]
    guards: int
    repairs: bool  # whether it guards against more than an isolated point


_ROOTS = {"sqrt", "cbrt", "pow", "atan2"}
_LOGARITHMS = {"log", "log2"}
_POLES = {*_LOGARITHMS, "log1p", "log2p1", "rsqrt", "atanh"}
_BRANCHES = {"asin", "acos", "acosh"}
_SMOOTH = {
    "mul",
    "div",
    "integer_pow",
    "square",
    "exp",
    "exp2",
    "expm1",
    "tanh",
    "logistic",
    "atan",
    "erf",
    "erfc",
}
_SATURATING = {"tanh", "logistic", "atan", "erf", "erfc"}
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "neg"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_LOOPS = {"scan": "jaxpr", "while": "body_jaxpr"}
# More guards than this mean that one doubt has spread through a long program, and would slow its compiling.
_MOST_GUARDS = 40
_SAFE_INPUT = 0.5  # where all of those but acosh are smooth
_IN_NUMPY: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("add", "abs", "exp", "log", "sqrt", "square")},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "pow": np.power},
}


def repaired(program: Program) -> tuple[Program, bool]:
    """The same values, and whether any derivative may have needed repair.

    Factorisations are also made safe in a batch, since this is the one pass that rewrites a program.
    """
    try:
        return _repaired(program)
    except (LookupError, AttributeError, TypeError, ValueError):
        # JAX has changed a record that is read here. If derivatives then fail, the run takes differences.
        return program, False


def _repaired(program: Program) -> tuple[Program, bool]:
    arguments = flow.arguments_of(program)
    inputs = [*map(_constant, program.constants), *[_Known(May.VARY)] * len(arguments)]
    for scope in (_Scope(False, False), _Scope(True, False), _Scope(True, True)):
        plan = _plan(program.code.jaxpr, inputs, scope)
        if plan.guards <= _MOST_GUARDS:
            break
    if not plan.steps:
        return program, False

    def rewritten(program: Program, *arguments: Any) -> Any:
        return program.code.outputs.unflatten(
            _follow(program.code.jaxpr, plan, (*program.constants, *arguments))
        )

    return Program.trace(rewritten, program, *arguments), plan.repairs


def _constant(value: Any) -> _Known:
    if isinstance(value, jax.core.Tracer):
        return _Known(_FIXED)
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return _Known(May.NOTHING)
    value = np.asarray(value)
    may = May.NOTHING if value.all() else _FIXED
    return _Known(may if np.isfinite(value).all() else may | May.DIVERGE, value)


def _plan(jaxpr: Jaxpr, inputs: Sequence[_Known], scope: _Scope) -> _Plan:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    steps: dict[int, Any] = {}
    guards, repairs = 0, False

    def read(atoms: Sequence[Any]) -> list[_Known]:
        found = [_constant(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]
        if not scope.arrays_only:
            return found
        kept = [~May.CROSS if flow.size_of(atom) > 1 else May.VARY for atom in atoms]
        return [x._replace(may=x.may & kinds) for x, kinds in zip(found, kept, strict=True)]

    for index, equation in enumerate(jaxpr.eqns):
        name, operands = equation.primitive.name, read(equation.invars)
        if name in _CALLS or name in _LOOPS or name == "cond":
            inner, outputs = _plan_inside(equation, operands, scope)
            # A function with a rule of its own keeps it.
            if name != "custom_jvp_call" and any(plan.steps for plan in inner):
                guards += sum(plan.guards for plan in inner)
                steps[index], repairs = inner, repairs or any(plan.repairs for plan in inner)
        elif not any(May.VARY in operand.may for operand in operands):
            outputs = [_of_constants(equation, operands)] * len(equation.outvars)
        else:
            outputs = [_Known(_of_varying(equation, operands, variable)) for variable in equation.outvars]
            danger = _danger(equation, operands, scope.roots_only)
            if danger:
                guards += 1
                steps[index], repairs = _guarded, repairs or danger != May.CROSS
            elif factorising.applies_to(equation):
                steps[index] = factorising.safely
        known.update(zip(equation.outvars, outputs, strict=True))
    return _Plan(steps, read(jaxpr.outvars), guards, repairs)


def _inner_programs(equation: Any) -> tuple[str, Sequence[Any]]:
    """The parameter that holds them, and the programs."""
    key = (_CALLS | _LOOPS).get(equation.primitive.name, "branches")
    return key, equation.params[key] if key == "branches" else [equation.params[key]]


def _plan_inside(equation: Any, operands: list[_Known], scope: _Scope) -> tuple[list[_Plan], list[_Known]]:
    name, plans = equation.primitive.name, []
    joint = _union(operands)
    if name in _LOOPS:
        # Only roots are guarded in a loop, which is mostly a solver's own careful arithmetic.
        scope = scope._replace(roots_only=True)
        # Any operand may be the loop's state, and what is known of a value does not hold for its rows.
        state = May.VARY | May.CROSS if May.VARY in joint else May.NOTHING
        operands = [_Known(operand.may | state) for operand in operands]
    for jaxpr, constants in map(opened, _inner_programs(equation)[1]):
        own = operands[len(operands) - len(jaxpr.invars) :]  # after a branch's index, or a condition's own
        plans.append(_plan(jaxpr, [*map(_constant, constants), *own], scope))
    if name in _CALLS:
        return plans, plans[0].outputs
    columns = zip(*(plan.outputs for plan in plans), strict=True)
    return plans, [_Known(_union(column) & _FIXED | joint & May.VARY) for column in columns]


def _union(operands: Sequence[_Known]) -> May:
    return functools.reduce(May.__or__, (operand.may for operand in operands), May.NOTHING)


def _of_constants(equation: Any, operands: list[_Known]) -> _Known:
    """Simple operations are carried out, so that a healthy constant is known to be one."""
    name, options, values = equation.primitive.name, equation.params, [x.value for x in operands]
    if not operands or any(value is None for value in values):
        keeps_zeros = name in _RESHAPES or name in (
            "slice",
            "mul",
            "div",
            "sqrt",
            "pow",
            "integer_pow",
            "exp",
        )
        may = _union(operands) | (May.NOTHING if keeps_zeros else _FIXED)
        return _Known(may | May.DIVERGE if _has_pole(equation, operands) else may)
    first: Any = values[0]
    with np.errstate(all="ignore"):
        if name in _IN_NUMPY and first.dtype.kind in "fc":
            return _constant(_IN_NUMPY[name](*values))
        if name == "integer_pow":
            return _constant(first ** float(options["y"]))
        if name == "convert_element_type":
            return _constant(
                (first if options["new_dtype"].kind == "c" else first.real).astype(options["new_dtype"])
            )
    shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
    if name in ("reshape", "squeeze") and options.get("dimensions" if name == "reshape" else "") is None:
        return operands[0]._replace(value=first.reshape(shape))
    if name == "broadcast_in_dim":
        new_axes = [axis for axis in range(len(shape)) if axis not in options["broadcast_dimensions"]]
        return operands[0]._replace(value=np.broadcast_to(np.expand_dims(first, tuple(new_axes)), shape))
    if name == "slice":
        strides = options["strides"] or [1] * first.ndim
        return _constant(
            first[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]
        )
    return _of_constants(equation, [_Known(operand.may) for operand in operands])


def _divisor(equation: Any, operands: list[_Known]) -> May:
    """Of the operand at whose zero the operation is infinite."""
    name = equation.primitive.name
    if name == "div":
        return operands[1].may
    if name == "pow" and operands[1].value is not None and (operands[1].value.real >= 0).all():
        return May.NOTHING
    is_pole = name in _POLES or name == "pow" or (name == "integer_pow" and equation.params["y"] < 0)
    return operands[0].may if is_pole else May.NOTHING


def _has_pole(equation: Any, operands: list[_Known]) -> bool:
    return May.VANISH in _divisor(equation, operands)


def _of_varying(equation: Any, operands: list[_Known], output: Any) -> May:
    name, size = equation.primitive.name, flow.size_of(output)
    if name == "stop_gradient":
        return May.NOTHING
    if not is_inexact(output):
        return _FIXED
    numbers = [
        (x, flow.size_of(atom)) for x, atom in zip(operands, equation.invars, strict=True) if is_inexact(atom)
    ]
    varying = [x for x, _ in numbers if May.VARY in x.may]
    may = _union([x for x, _ in numbers]) | May.VARY
    is_spread = any(May.VARY in x.may and own < size for x, own in numbers)
    if name in ("add", "sub"):
        may = _of_sum(name, operands, may)
        if is_spread or (name == "sub" and size > 1):
            may |= May.CROSS
    elif name not in _SMOOTH | _ROOTS | _POLES:
        # An infinite constant is only compared with, or put in place.
        may &= ~May.DIVERGE | _union(varying)
        if size == 1 and May.VANISH in may and name not in _RESHAPES:
            # One number that sticks at zero takes the whole model with it, which is no everyday case.
            may = may & ~_FIXED | May.CROSS
    if May.DIVERGE in may and name in ("div", "exp", "pow", "integer_pow", *_SATURATING):
        may |= _FIXED
        if name in _SATURATING or (name == "div" and May.DIVERGE not in operands[0].may):
            may &= ~May.DIVERGE
    elif name in ("exp", "exp2", "cosh", "logistic"):
        may &= ~(May.VANISH | May.CROSS)
    if name in (*_LOGARITHMS, "cos") and May.STICK in may:
        may |= May.VANISH
    is_power = name == "pow" and May.VARY not in operands[0].may
    if is_power and (operands[0].value is None or (operands[0].value == 1).any()):
        may |= May.STICK
    if size > 1 and (name in ("exp", "exp2", "expm1", "cosh", "sinh") or (is_power and numbers[0][1] == 1)):
        may |= May.OVERFLOW
    elif is_spread or name not in ("add", "sub", "mul", "neg", "pow", "integer_pow", "reshape"):
        may &= ~May.OVERFLOW | _union(
            [x for x, own in numbers if own == size and name in ("add", "sub", "mul", "pow")]
        )
    return may | May.DIVERGE if _has_pole(equation, operands) else may


def _of_sum(name: str, operands: list[_Known], may: May) -> May:
    """An entry is special only if it is in each term that varies."""
    for kinds in (_FIXED, May.CROSS | May.VANISH):
        if not all(x.may & kinds for x in operands if May.VARY in x.may):
            may &= ~kinds
    if name == "add" and any(x.value is not None and (x.value.real > 0).all() for x in operands):
        return may & ~(May.VANISH | May.CROSS)
    return may | May.VANISH if May.STICK in may else may


def _danger(equation: Any, operands: list[_Known], roots_only: bool) -> May:
    """Why this operation needs a guard."""
    name = equation.primitive.name
    if name not in _ROOTS | _POLES | _BRANCHES | _SMOOTH or not all(map(is_inexact, equation.invars)):
        return May.NOTHING
    first = operands[0].may
    if roots_only:
        return first & (May.VANISH | May.CROSS) if name in _ROOTS else May.NOTHING
    danger = _union(operands) & May.DIVERGE | _divisor(equation, operands) & May.VANISH
    if name in _ROOTS:
        danger |= first & (May.VANISH | May.CROSS | May.OVERFLOW)
    elif name in _BRANCHES:
        danger |= first & May.STICK
    elif name in _LOGARITHMS:
        danger |= first & May.CROSS
    elif flow.size_of(equation.invars[-1]) == flow.size_of(equation.outvars[0]):
        danger |= _divisor(equation, operands) & May.OVERFLOW
    return danger


def _follow(jaxpr: Jaxpr, plan: _Plan, inputs: Sequence[Any]) -> list[Any]:
    def step(index: int, equation: Any, operands: list[Any]) -> list[Any]:
        change = plan.steps.get(index, run)
        if callable(change):
            return change(equation, operands)
        key, programs = _inner_programs(equation)
        if equation.primitive.name in _CALLS:
            inner, constants = opened(programs[0])
            return _follow(inner, change[0], (*constants, *operands))
        new = tuple(map(_retraced, programs, change))
        return run(equation, operands, **{key: new if key == "branches" else new[0]})

    return interpret(jaxpr, inputs, step)


def _retraced(program: ClosedJaxpr, plan: _Plan) -> ClosedJaxpr:
    traced = jax.make_jaxpr(lambda *inputs: _follow(program.jaxpr, plan, (*program.consts, *inputs)))
    return traced(*map(blank, program.jaxpr.invars))


def _guarded(equation: Any, operands: list[Any]) -> list[Any]:
    """The operation, with no derivative at the entries where it is singular."""
    name = equation.primitive.name

    def plain(*operands: Any) -> jax.Array:
        return run(equation, operands)[0]

    guarded = jax.custom_jvp(plain)

    def rule(operands: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        value = guarded(*operands)
        singular = ~functools.reduce(jnp.logical_and, map(jnp.isfinite, (value, *operands)))
        if name in _ROOTS:
            singular |= (operands[0] == 0) & (operands[-1] == 0 if name == "atan2" else True)
        if name in _BRANCHES:
            singular |= jnp.abs(operands[0]) == 1
        safe = [jnp.where(singular, _SAFE_INPUT + (name == "acosh"), x) for x in operands]
        moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(*moved: Any) -> jax.Array:
            return plain(*(dict(enumerate(safe)) | dict(zip(moving, moved, strict=True))).values())

        steps = [jnp.where(singular, 0, tangents[index]) for index in moving]
        return value, jax.jvp(of_moving, [safe[index] for index in moving], steps)[1]

    guarded.defjvp(rule, symbolic_zeros=True)
    return [guarded(*operands)]
