"""Pytree records, and code that must run both with and without a trace."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any
T = TypeVar("T")
U = TypeVar("U")


def static(**options: Any) -> Any:
    """A field of a `record` that is compiled in, not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_dtype() -> Any:
    """float32, or float64 once the user has turned it on."""
    return jnp.result_type(float)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def write_at(tree: T, start: Any, rows: T) -> T:
    return jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), tree, rows
    )


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over trees, with the condition on the leading axes."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        trailing = range(jnp.ndim(condition), jnp.ndim(a))
        return jnp.where(jnp.expand_dims(condition, tuple(trailing)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def repeat_while(condition: Callable[[T], Any], step: Callable[[T], T], state: T, using: PyTree) -> T:
    """`while_loop` under a trace, and a Python loop otherwise, for the reasons that `repeat` gives."""
    if is_traced((state, using)):
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def repeat_until(step: Callable[[Any, T], tuple[T, U, Any]], state: T, using: PyTree) -> tuple[T, U]:
    """`step(number, state)` gives a state, a result, and whether to go again. The last pair is kept."""
    if is_traced((state, using)):

        def advance(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            return carried[0] + 1, *step(carried[0], carried[1])

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, np.int32(0), state)[1])
        return jax.lax.while_loop(lambda carried: carried[3], advance, (np.int32(0), state, blank, True))[1:3]
    number = np.int32(0)
    while True:
        state, result, again = step(number, state)
        if not again:
            return state, result
        del result  # it may be large, and the next is about to be made
        number += 1


def repeat(step: Callable[[Any, T], T], count: int, state: T, using: PyTree = None) -> T:
    """`fori_loop` if the state or what the step is `using` is traced, and a Python loop otherwise.

    The Python loop lets the jitted stages inside `step` compile apart, so that those which do not touch
    the model are shared between models, and lets `step` report progress without a host callback.
    """
    if is_traced((state, using)):
        return jax.lax.fori_loop(0, count, step, state) if count else state
    for index in range(count):
        state = step(index, state)
    return state
