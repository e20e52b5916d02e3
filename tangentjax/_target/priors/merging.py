"""One prior from those of several targets, whose parameters of one name are shared."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, is_traced, record, static
from tangentjax._target.priors.laws import Laws
from tangentjax._target.priors.marginals import Marginal, Shape
from tangentjax._target.space.layout import Layout
from tangentjax._tracing import probe
from tangentjax._tracing.function import Function
from tangentjax._tracing.program import Program, vector

_PLACES = np.linspace(-1.6, 1.6, 9)  # at which two laws are compared, in spreads from a centre
_TOLERANCE = 1e-4


@dataclasses.dataclass
class _Leaf:
    """The laws of one array of parameters."""

    laws: tuple[Any, ...]
    shapes: tuple[Shape, ...]
    shape: Shape
    owner: str


def _tree_of(owner: str, prior: Laws) -> PyTree:
    leaves, start = [], 0
    for shape in prior.leaf_shapes:
        span = slice(start, start := start + (1 if prior.shapes[start] == shape else shape[0]))
        leaves.append(_Leaf(prior.laws[span], prior.shapes[span], shape, owner))
    return prior.structure.unflatten(leaves)


def merged(priors: dict[str, Laws]) -> Laws:
    whole: dict[Any, Any] = {}
    for owner, prior in priors.items():
        whole = _merge(whole, _tree_of(owner, prior), "")
    leaves, structure = jax.tree.flatten(whole)
    return Laws(
        tuple(law for leaf in leaves for law in leaf.laws),
        tuple(shape for leaf in leaves for shape in leaf.shapes),
        structure,
        tuple(leaf.shape for leaf in leaves),
        all(prior.are_proper for prior in priors.values()),
    )


def _merge(first: PyTree, second: PyTree, path: str) -> PyTree:
    if isinstance(first, dict) and isinstance(second, dict):
        shared = {key: _merge(first[key], second[key], f"{path}{key}.") for key in first if key in second}
        return dict(first) | dict(second) | shared
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    structures: list[Any] = [jax.tree.structure(first), jax.tree.structure(second)]
    cause = "shapes"
    if structures[0] == structures[1]:
        differences = (_difference(*pair) for pair in zip(ours, theirs, strict=True))
        cause = next(filter(None, differences), "")
    if cause:
        raise ValueError(
            f"The parts {ours[0].owner!r} and {theirs[0].owner!r} share the parameter {path[:-1]!r}, but "
            f"their priors for it disagree: they have different {cause}. Give it the same prior in both, or "
            "rename it in one if they are two parameters."
        )
    return first


def _marginals(leaf: _Leaf, laws: tuple[Any, ...]) -> list[Marginal]:
    return [law.marginal(shape) for law, shape in zip(laws, leaf.shapes, strict=True)]


def _difference(first: _Leaf, second: _Leaf) -> str:
    """In words. One law may be written in many ways, so their densities are compared."""
    if first.shape != second.shape:
        return f"shapes, {first.shape} and {second.shape}"
    if is_traced((first.laws, second.laws)):
        return ""

    def joined(leaf: _Leaf, parts: list[Any]) -> jax.Array:
        pairs = zip(parts, leaf.shapes, strict=True)
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(x, float), shape).ravel() for x, shape in pairs])

    def point(leaf: _Leaf, laws: tuple[Any, ...], place: jax.Array) -> jax.Array:
        def of(part: Marginal) -> jax.Array:
            centre, spread = part.moments()
            z = jnp.nan_to_num(centre + place * spread, nan=0.5 + place / 4)
            return part.forward(jnp.broadcast_to(jnp.clip(z, *part.box), part.shape))

        return joined(leaf, [of(part) for part in _marginals(leaf, laws)])

    def log_density(leaf: _Leaf, laws: tuple[Any, ...], flat: jax.Array) -> jax.Array:
        total, values = jnp.zeros(()), flat.reshape(len(laws), *leaf.shapes[0])
        for part, x in zip(_marginals(leaf, laws), values, strict=True):
            z = part.inverse(x)
            total += (0 if part.log_density is None else part.log_density(z)) - part.log_slope(z)
        return total

    def describe(held: tuple[tuple[Any, ...], ...]) -> list[tuple[jax.Array, ...]]:
        points = jax.vmap(lambda place: point(first, held[0], place))(jnp.asarray(_PLACES))
        return [
            (
                *(joined(leaf, [part.support[end] for part in _marginals(leaf, laws)]) for end in (0, 1)),
                jax.vmap(lambda x, leaf=leaf, laws=laws: log_density(leaf, laws, x))(points),
            )
            for leaf, laws in zip((first, second), held, strict=True)
        ]

    ours, theirs = Program.trace(describe, (first.laws, second.laws)).evaluate()
    width = np.nan_to_num(ours[1] - ours[0], nan=0, posinf=0)
    if not np.isclose(ours[:2], theirs[:2], 4 * np.finfo(ours[0].dtype).eps, 1e-6 * width).all():
        return f"ranges, {_in_words(*ours[:2])} and {_in_words(*theirs[:2])}"
    return "" if np.allclose(ours[2], theirs[2], _TOLERANCE, _TOLERANCE, equal_nan=True) else "densities"


def _in_words(lower: np.ndarray, upper: np.ndarray) -> str:
    ranges = [f"fixed at {a:g}" if a == b else f"({a:g}, {b:g})" for a, b in zip(lower, upper, strict=True)]
    return " ".join(list(dict.fromkeys(ranges))[:4])


@record
class _Product:
    factors: tuple[Function, ...]
    layouts: tuple[Layout, ...] = static()

    def __call__(self, whole: PyTree) -> Any:
        pairs = zip(self.factors, self.layouts, strict=True)
        return sum(factor(layout.among(whole)) for factor, layout in pairs)


def merged_log_priors(given: dict[str, tuple[Function, Layout]], whole: Layout) -> Callable[..., Any] | None:
    """Their product, in which one that several parts repeat counts once."""
    blank = jax.eval_shape(whole.unflatten, vector(whole.size))
    kept: dict[str, tuple[Program, set[str]]] = {}
    for name, (function, layout) in given.items():
        alone = _Product((function,), (layout,))
        program = Program.trace(lambda alone, tree: alone(tree), alone, blank)
        unused = probe.unused_leaves(alone, blank)
        read = {path for path, is_unused in zip(whole.paths, unused, strict=True) if not is_unused}
        if any(_is_same(program, other) for other, _ in kept.values()):
            continue
        for other, (_, theirs) in kept.items():
            if shared := sorted(read & theirs):
                raise ValueError(
                    f"The parts {other!r} and {name!r} share the parameter {shared[0]!r}, but their priors "
                    "for it disagree: each has another `log_prior` that reads it. Give both the same "
                    "`log_prior`, or give it to one of them only."
                )
        kept[name] = program, read
    return _Product(*zip(*(given[name] for name in kept), strict=True)) if kept else None


def _is_same(first: Program, second: Program) -> bool:
    pairs = zip(first.constants, second.constants, strict=True)
    return first.code is second.code and all(
        a is b or (not is_traced((a, b)) and np.array_equal(a, b)) for a, b in pairs
    )
