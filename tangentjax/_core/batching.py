"""Maps a function over many points in batches of bounded memory, on one device or a mesh."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from tangentjax._core.trees import PyTree, choose, take, write_at

_DEFAULT_BATCH_BYTES = 2**30
# On a CPU a batch that fits the cache beats a larger one severalfold.
_CPU_BATCH_BYTES = 8 * 2**20
_AXIS = "points"


def size_in_words(num_bytes: float) -> str:
    return f"{num_bytes / 2**30:,.1f} GiB" if num_bytes >= 2**30 else f"{num_bytes / 2**20:,.2f} MiB"


def vmap_at_most(function: Callable[..., Any], most: int, *arguments: jax.Array) -> Any:
    """`vmap`, but over at most `most` at a time."""
    if len(arguments[0]) <= most:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda row: function(*row), arguments, batch_size=most)


def _device_memory() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or float("inf")


def round_down(count: Any, grain: Any) -> jax.Array:
    """To whole batches, and not below zero."""
    return jnp.int32(jnp.maximum(count, 0)) // grain * grain


def round_up(count: Any, grain: Any) -> jax.Array:
    return round_down(count + grain - 1, grain)


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@dataclasses.dataclass(frozen=True)
class Batcher:
    """Where batches run, and the user's memory budget if they set one."""

    budget: int | None = None
    mesh: Mesh | None = None
    accelerated: bool = dataclasses.field(default_factory=lambda: has_accelerator())

    @classmethod
    def create(cls, memory: float | None, mesh: Mesh | None) -> "Batcher":
        if memory is not None and (isinstance(memory, str) or not memory >= 2**10):
            raise ValueError(f"`memory` is a number of bytes, such as 4e9, but is {memory!r}.")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError("`mesh` must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'devices').")
        if mesh is not None and not jax.sharding.get_abstract_mesh().empty:
            raise ValueError(
                "`mesh` cannot be used while another mesh is in force. Make the call inside "
                "`with jax.set_mesh(None):`, or leave `mesh` out."
            )
        # Points are independent, so a mesh of any shape serves as one long axis.
        line = None if mesh is None else Mesh(mesh.devices.ravel(), (_AXIS,))
        return cls(None if memory is None else int(min(memory, 2**60)), line)

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def memory(self) -> int:
        """The bytes that one batch may use."""
        return _DEFAULT_BATCH_BYTES if self.budget is None else self.budget // 2

    def require(self, num_bytes: float, what: str, cure: str) -> None:
        limit = self.budget or _device_memory()
        if num_bytes > limit:
            raise MemoryError(
                f"{what} would need about {size_in_words(num_bytes)}, but "
                f"{'`memory` allows' if self.budget else 'the device has'} {size_in_words(limit)}. "
                f"{cure}, or pass memory={1.1 * num_bytes:.2g} on a machine that has it."
            )

    def batch_size(self, length: int, point_bytes: int, grain: int | None = None) -> int:
        """On each device, for `length` points in all. With a `grain` it is a power of two, and no more."""
        length = -(-length // self.devices)
        limit = self.memory if self.accelerated else min(self.memory, _CPU_BATCH_BYTES)
        largest = max(1, min(length, limit // max(point_bytes, 1)))
        if grain is not None:
            return 1 << min(largest, grain).bit_length() - 1
        # A divisor needs no padding, and so no wasted calls of the model.
        divisors = (size for size in range(largest, largest // 3, -1) if length % size == 0)
        return next(divisors, -(-length // -(-length // largest)))

    def map(
        self,
        function: Callable[[Any], PyTree],
        points: PyTree,
        point_bytes: int,
        count: Any = None,
        grain: int | None = None,
    ) -> PyTree:
        """Applies `function`, which does not call the model, to each point or to the first `count`.

        On a CPU a batch holds at most `grain` points, which limits the work on padding. An accelerator takes
        as long over a few points as over thousands, so there only memory limits it.
        """
        length = len(jax.tree.leaves(points)[0])
        grain = -(-length // 2) if self.accelerated and grain is not None else grain
        return self.in_batches(function, points, self.batch_size(length, point_bytes, grain), count)

    def in_batches(
        self,
        function: Callable[[Any], PyTree],
        points: PyTree,
        size: int,
        count: Any = None,
        blank_padding: bool = False,
    ) -> PyTree:
        """`size` points at a time on each device. `function` is traced once.

        With `count`, which may be traced, only the batches that hold the first `count` points run, and the
        other results are zero. The rest of the last batch is padding: valid points, or NaN if
        `blank_padding`.
        """
        length, stride = len(jax.tree.leaves(points)[0]), self.devices * size
        wanted = length if count is None else jnp.minimum(count, length)
        # With one step the loop's body is invariant, and XLA would run it even for a count of zero.
        steps = max(-(-length // stride), 1 if count is None else 2)

        def run(batches: PyTree) -> PyTree:
            if count is None:
                return jax.lax.map(jax.vmap(function), batches)
            return _map_first(jax.jit(jax.vmap(function)), batches, jnp.int32(-(-wanted // stride)))

        batches = _split(points, steps, stride)
        if blank_padding:
            blank = jax.tree.map(lambda leaf: leaf * jnp.nan if leaf.dtype.kind == "f" else leaf, batches)
            batches = choose(jnp.arange(steps * stride).reshape(steps, stride) < wanted, batches, blank)
        return _join(run(batches) if self.mesh is None else _on_mesh(run, batches, self.mesh), length)

    @property
    def alone(self) -> "Batcher":
        """For work that every device does whole."""
        return dataclasses.replace(self, mesh=None)

    def share(self, function: Callable[..., PyTree], common: PyTree, points: PyTree, count: Any) -> PyTree:
        """Deals the points out to the devices, each of which runs `function(common, points, count, batcher)`.

        The devices then meet once, however many maps `function` makes.
        """
        if self.mesh is None:
            return function(common, points, count, self)
        length, devices = len(jax.tree.leaves(points)[0]), self.mesh.size

        def run(whole: tuple[PyTree, Any], shards: PyTree) -> PyTree:
            shard = jax.tree.map(lambda leaf: leaf[:, 0], shards)
            return jax.tree.map(lambda leaf: leaf[:, None], function(whole[0], shard, whole[1], self.alone))

        shards = _split(points, -(-length // devices), devices)
        return _join(_sharded(run, self.mesh)((common, -(-count // devices)), shards), length)


def _split(points: PyTree, steps: int, stride: int) -> PyTree:
    def split(leaf: jax.Array) -> jax.Array:
        if missing := steps * stride - len(leaf):
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(leaf[:1], (missing, *leaf.shape[1:]))])
        return leaf.reshape(steps, stride, *leaf.shape[1:])

    return jax.tree.map(split, points)


def _join(batches: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], batches)


def _sharded(run: Callable[[PyTree, PyTree], PyTree], mesh: Mesh) -> Callable[[PyTree, PyTree], PyTree]:
    """Gives each device the whole first argument, a slice of every batch in the second, and all results."""

    def run_and_gather(whole: PyTree, batches: PyTree) -> PyTree:
        return jax.lax.all_gather(run(whole, batches), _AXIS, axis=1, tiled=True)

    whole, sliced = PartitionSpec(), PartitionSpec(None, _AXIS)
    return jax.shard_map(
        run_and_gather, mesh=mesh, in_specs=(whole, sliced), out_specs=whole, check_vma=False
    )


def _on_mesh(run: Callable[[PyTree], PyTree], batches: PyTree, mesh: Mesh) -> PyTree:
    def local_shape(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(leaf), leaf.shape[1] // mesh.size, *leaf.shape[2:]), leaf.dtype)

    # `shard_map` cannot close over arrays that already lie on the mesh, so they are made arguments.
    program, shapes = jax.make_jaxpr(run, return_shape=True)(jax.tree.map(local_shape, batches))

    def replay(constants: list[Any], batches: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(batches))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return _sharded(replay, mesh)(program.consts, batches)


def _row_type(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


def _map_first(function: Callable[[Any], PyTree], batches: PyTree, needed: Any) -> PyTree:
    steps = len(jax.tree.leaves(batches)[0])
    shapes = jax.eval_shape(function, jax.tree.map(_row_type, batches))
    blank = jax.tree.map(lambda leaf: jnp.zeros((steps, *leaf.shape), leaf.dtype), shapes)

    def step(index: jax.Array, results: PyTree) -> PyTree:
        result = function(take(batches, index))
        return write_at(results, index, jax.tree.map(lambda part: jax.lax.expand_dims(part, [0]), result))

    return jax.lax.fori_loop(0, needed, step, blank)
