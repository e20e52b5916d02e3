"""Keeps compiled stages beside JAX's persistent cache, where a later process finds them without tracing.

JAX knows a program by its lowered text, and tracing and lowering are most of a cached first call. Here a
stage is known by this package's source, the compiler, and the types and static parts of its arguments. One
whose static parts cannot be named with certainty is left to JAX.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import platform
import sys
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

_PACKAGE = Path(__file__).parents[1]
# Read on import, since an upgrade may replace the files under a running process.
_SOURCE = [zlib.crc32(path.read_bytes()) for path in sorted(_PACKAGE.rglob("*.py"))]
_PLAIN = (bool, int, float, str, bytes, type(None), np.generic, np.dtype)
_CONTAINERS = (tuple, list, dict, type(None))


class _NamelessError(Exception):
    """Some static part may be the user's, and may differ in another process in ways that do not show."""


def is_open() -> bool:
    """Only on one CPU device, and in a local cache that JAX does not keep to a size."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    return (
        bool(
            _SOURCE
            and folder
            and config.jax_enable_compilation_cache
            and config.jax_compilation_cache_max_size < 0
        )
        and "://" not in str(folder)
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and jax.sharding.get_abstract_mesh().empty
        and not (config.jax_disable_jit or config.jax_debug_nans)
    )


def _name(value: Any, with_code: bool = True) -> Any:
    """Plain values that determine `value`. Traced code takes part through its `lasting_name`."""
    name = functools.partial(_name, with_code=with_code)
    if isinstance(value, _PLAIN):
        return value
    if type(value) in (tuple, list):
        return type(value).__name__, *map(name, value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return name((value.node_data(), value.children()))
    if isinstance(value, type) and (value in _CONTAINERS or value.__module__.startswith(f"{_PACKAGE.name}.")):
        return value.__module__, value.__qualname__
    if hasattr(type(value), "lasting_name"):
        if with_code and value.lasting_name:
            return name(type(value)), value.lasting_name
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        return name((type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))))
    raise _NamelessError


@functools.cache
def _maker() -> tuple[Any, ...]:
    """What compiled code depends on that stays the same within a process."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    # Loaded code finds LAPACK only once JAX has lowered a call of it.
    with jax.core.eval_context():
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    versions = jax.__version__, jax.lib.__version__, np.__version__, sys.version
    return _SOURCE, features, versions, os.environ.get("XLA_FLAGS")


def _settings() -> tuple[Any, ...]:
    """Those of JAX's that change what a stage computes."""
    names = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in names)


def _fetch(
    signature: Any, tree: Any, lower: Callable[[], jax.stages.Lowered], skipped: tuple[str, ...]
) -> jax.stages.Compiled | None:
    """The stage with this signature, compiled and stored if need be. None if it cannot be named."""
    try:
        key = repr((_maker(), _settings(), _name((signature, tree))))
    except _NamelessError:
        return None
    folder = Path(jax.config.values["jax_compilation_cache_dir"]) / _PACKAGE.name
    path = folder / hashlib.sha256(key.encode()).hexdigest()
    # A missing or damaged file costs only the time to compile.
    with contextlib.suppress(Exception):
        code, out_tree = pickle.loads(zlib.decompress(path.read_bytes()))
        return serialize_executable.deserialize_and_load(code, tree, out_tree)
    lowered, unique = lower(), uuid.uuid4().hex
    try:
        _name(lowered.out_tree, with_code=False)
    except _NamelessError:
        return None
    # Code that came out of JAX's own cache loses its kernels if it is stored again. A name that is no pass
    # makes that cache miss. The option replaces the stage's own, on which its rounding depends.
    compiled = lowered.compile({"xla_disable_hlo_passes": ",".join((*skipped, unique))})
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        code, _, out_tree = serialize_executable.serialize(compiled)
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{unique}")
        draft.write_bytes(zlib.compress(pickle.dumps((code, out_tree)), 1))
        draft.replace(path)
    return compiled


@functools.lru_cache(maxsize=1024)
def _compiled(
    jitted: Any, skipped: tuple[str, ...], statics: tuple[Any, ...], tree: Any, types: tuple[Any, ...], _: Any
) -> Any:
    """The last argument is for the settings, which this cache too must tell apart."""
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]

    def lower() -> jax.stages.Lowered:
        arguments = list(tree.unflatten(shapes)[0])
        for place, value in statics:
            arguments.insert(place, value)
        return jitted.lower(*arguments)

    function = inspect.unwrap(jitted)
    origin = function.__module__, function.__qualname__, function.__code__.co_firstlineno
    return None if function.__closure__ else _fetch((origin, statics, repr(shapes)), tree, lower, skipped)


def run(
    jitted: Any, skipped: tuple[str, ...], static_places: tuple[int, ...], arguments: tuple[Any, ...]
) -> Any:
    """`jitted(*arguments)`, outside any trace. `skipped` are the compiler's passes that it goes without."""
    statics = tuple((place, arguments[place]) for place in static_places)
    dynamic = tuple(value for place, value in enumerate(arguments) if place not in static_places)
    leaves, tree = jax.tree.flatten((dynamic, {}))
    compiled = _compiled(jitted, skipped, statics, tree, tuple(map(jax.typeof, leaves)), _settings())
    return jitted(*arguments) if compiled is None else compiled(*dynamic)
