"""Pytree records, and code that must run both with and without a trace."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `record` that is compiled in, not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass of thresholds, all of which are compiled in. Its methods may be stages."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_dtype() -> Any:
    """float32, or float64 once the user has turned it on."""
    return jnp.result_type(float)


def on_host(tree: T) -> T:
    """Flags that are to steer Python, in one transfer from the device. Under a trace they stay traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(
        lambda leaf: (jnp.asarray(leaf) if is_traced(index) else leaf)[index],
        tree,
    )


def join(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def write_at(tree: T, start: Any, rows: T) -> T:
    def write(whole: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)

    return jax.tree.map(write, tree, rows)


def put_rows(tree: T, slots: jax.Array, rows: T) -> T:
    """Each row into its slot, unless that is past the end."""
    return jax.tree.map(lambda whole, part: whole.at[slots].set(part, mode="drop"), tree, rows)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over trees, with the condition on the leading axes."""

    leading = tuple(range(jnp.ndim(condition)))

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        if jax.typeof(a) != jax.typeof(b):
            a, b = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.result_type(a, b)) for x in (a, b)))
        return jax.lax.select(jax.lax.broadcast_in_dim(condition, jnp.shape(a), leading), a, b)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: Any, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the condition holds. In a plain call a step that is never taken is never compiled."""
    if is_traced(condition):
        return jax.lax.cond(condition, step, lambda state: state, state)
    return step(state) if condition else state


def switch(index: Any, branches: Sequence[Callable[..., T]], *arguments: Any) -> T:
    """The branch at that place. In a plain call the others are never compiled."""
    if is_traced(index):
        return jax.lax.switch(jnp.int32(index), branches, *arguments)
    return branches[int(index)](*arguments)


def either(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return switch(condition, (if_false, if_true))


def repeat_while(condition: Callable[[T], Any], step: Callable[[T], T], state: T, using: PyTree) -> T:
    """`while_loop` under a trace, and a Python loop otherwise, for the reasons that `repeat` gives."""
    if is_traced((state, using)):
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def repeat(step: Callable[[Any, T], T], count: Any, state: T, using: PyTree = None) -> T:
    """`fori_loop` if the state or what the step is `using` is traced, and a Python loop otherwise.

    The Python loop lets the jitted stages inside `step` compile apart, so that those which do not touch
    the model are shared between models, and lets `step` report progress without a host callback.
    """
    if is_traced((count, state, using)):
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state
