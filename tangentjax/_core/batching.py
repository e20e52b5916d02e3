"""Maps a function over many points in batches of bounded memory, on one device or a mesh."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from .lean import quotient
from .trees import PyTree, take, write_at

_DEFAULT_BATCH_BYTES = 2**30
# On a CPU a batch that fits the cache beats a larger one severalfold.
_CPU_BATCH_BYTES = 8 * 2**20
# An accelerator takes as long over a few points as over hundreds.
_ACCELERATOR_COARSENING = 16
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


@dataclasses.dataclass(frozen=True)
class Batcher:
    """Where batches run, and the user's memory budget if they set one."""

    budget: int | None = None
    mesh: Mesh | None = None
    coarsening: int = 1  # of every `grain`
    frugal: bool = False

    @classmethod
    def create(cls, memory: float | None, mesh: Mesh | None, frugal: bool = False) -> "Batcher":
        """`frugal` is for a run with a cap: batches stay small everywhere, and padding is planned for."""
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
        coarsening = 1 if frugal or jax.default_backend() == "cpu" else _ACCELERATOR_COARSENING
        return cls(None if memory is None else int(min(memory, 2**60)), line, coarsening, frugal)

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

    def affordable(self, points: Any, grain: int) -> jax.Array:
        """The largest `count` for which a `map` with this `grain` makes at most `points` calls."""
        return quotient(jnp.maximum(points, 0), self.stride(grain)) * self.stride(grain)

    def padded(self, count: Any, grain: int) -> jax.Array:
        """The most calls that such a `map` makes for `count` points."""
        return self.affordable(count + self.stride(grain) - 1, grain)

    def stride(self, grain: int) -> int:
        """Without a cap it leaves out the devices, so that a run is the same on any mesh."""
        return grain * self.coarsening * (self.devices if self.frugal else 1)

    def batch_size(self, length: int, point_bytes: int, grain: int | None = None) -> int:
        limit = min(self.memory, _CPU_BATCH_BYTES) if jax.default_backend() == "cpu" else self.memory
        largest = max(1, min(length, limit // max(point_bytes, 1)))
        if grain is not None:
            return 1 << min(largest, grain * self.coarsening).bit_length() - 1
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
    ) -> tuple[PyTree, Any]:
        """Applies `function` to each point; also returns how many calls that took, padding included.

        With `count`, which may be traced, only the batches that hold the first `count` points run, and the
        other results are zero. A batch holds at most `grain` points, a power of two, which limits the calls
        that padding wastes. `function` is traced once.
        """
        length = len(jax.tree.leaves(points)[0])
        size = self.batch_size(-(-length // self.devices), point_bytes, grain)
        stride = self.devices * size
        steps = -(-length // stride)
        if count is not None:
            # With one step the loop's body is invariant, and XLA would run it even for a count of zero.
            steps = max(steps, 2)
        needed = steps if count is None else quotient(jnp.minimum(count, length) + (stride - 1), stride)

        def run(batches: PyTree) -> PyTree:
            if count is None:
                return jax.lax.map(jax.vmap(function), batches)
            return _map_first(jax.jit(jax.vmap(function)), batches, needed)

        batches = _split(points, steps, stride)
        results = run(batches) if self.mesh is None else _on_mesh(run, batches, self.mesh)
        return _join(results, length), needed * stride

    def turns_in_lockstep(self, turns: jax.Array, point_bytes: int, grain: int) -> jax.Array:
        """The turns that a loop within such a `map` took in all, from those that each point asked for."""
        size = self.batch_size(-(-len(turns) // self.devices), point_bytes, grain)
        return size * jnp.pad(turns, (0, -len(turns) % size)).reshape(-1, size).max(1).sum(dtype=turns.dtype)

    def share(self, function: Callable[..., PyTree], common: PyTree, points: PyTree, count: Any) -> PyTree:
        """Deals the points out to the devices, each of which runs `function(common, points, count, batcher)`.

        The devices then meet once, however many maps `function` makes.
        """
        if self.mesh is None:
            return function(common, points, count, self)
        length, devices = len(jax.tree.leaves(points)[0]), self.mesh.size

        def run(whole: tuple[PyTree, Any], hands: PyTree) -> PyTree:
            hand = jax.tree.map(lambda leaf: leaf[:, 0], hands)
            results = function(whole[0], hand, whole[1], Batcher(self.budget))
            return jax.tree.map(lambda leaf: leaf[:, None], results)

        hands = _split(points, -(-length // devices), devices)
        return _join(_sharded(run, self.mesh)((common, -(-count // devices)), hands), length)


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
