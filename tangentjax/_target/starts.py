"""Where a search starts, and the parameters' structure when there is no `init` to show it."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, raise_if_fatal
from tangentjax._core.trees import PyTree, is_traced
from tangentjax._target.model import Model
from tangentjax._target.priors.forms import GaussianPrior
from tangentjax._target.priors.spaces import inner_point
from tangentjax._target.space.layout import array_module, named_leaves
from tangentjax._target.validation import sides_of
from tangentjax._tracing.function import Function


def flatten(model: Model, name: str, tree: PyTree) -> jax.Array:
    """The flat user vector of one point, whose tree may leave out what is fixed or deterministic."""
    layout, leaves, start = model.layout, named_leaves(tree), 0
    if list(leaves) == [""]:
        return layout.flatten(name, tree)
    for path, shape in layout.shape_of.items():
        entries = range(start, start := start + math.prod(shape))
        if path not in leaves and set(entries) <= set(model.coordinates.derived):
            lower = model.coordinates.user_domain.lower
            xp = array_module(lower)
            leaves[path] = xp.nan_to_num(xp.asarray(lower)[entries.start : start], neginf=0).reshape(shape)
    return layout.flatten(name, leaves)


def refuse_outside(fault: Fault, model: Model, points: Any) -> Any:
    """The working coordinates (n, size) of the user's points (n, layout.size). A stray one raises if it can.

    Under a trace a stray point is NaN, or outside the working box.
    """
    coordinates, box = model.coordinates, model.coordinates.user_domain
    if coordinates.is_identity:
        theta = points
    elif is_traced((coordinates, points)):
        theta = jnp.where(box.contains(points)[:, None], jax.vmap(coordinates.from_user)(points), jnp.nan)
    else:
        with jax.core.eval_context():
            theta = _to_working(coordinates, points)
    if is_traced((theta, box, model.domain)):
        return theta
    values, lower, upper = np.asarray(points), np.asarray(box.lower), np.asarray(box.upper)
    stray = ~(np.isfinite(values) & (box.wraps | ((values >= lower) & (values <= upper))))
    if stray.any():
        row, index = np.argwhere(stray)[0]
        value = f"{model.layout.names[index]} = {values[row, index]:g}"
        raise_if_fatal(
            jnp.int32(fault), f"(One has {value}, with bounds [{lower[index]:g}, {upper[index]:g}].)"
        )
    lower, upper, working = np.asarray(model.domain.lower), np.asarray(model.domain.upper), np.asarray(theta)
    stray = ~(np.isfinite(working) & (model.domain.wraps | ((working >= lower) & (working <= upper))))
    if stray.any():
        point = jax.tree.map(np.ndarray.tolist, model.layout.unflatten(values[stray.any(1).argmax()]))
        raise_if_fatal(
            jnp.int32(fault), f"(The point {point} is off the prior's support, or on its very edge.)"
        )
    return theta


_to_working = stage(lambda coordinates, points: jax.vmap(coordinates.from_user)(points))


def given(model: Model, init: PyTree) -> Any:
    with contextlib.nullcontext() if is_traced((init, model.coordinates)) else jax.core.eval_context():
        flat = flatten(model, "init", init)
    if flat.ndim != 1:
        raise ValueError(f"`init` must be one point, with the shapes {model.layout.shape_of}.")
    theta = refuse_outside(Fault.INIT_OUTSIDE, model, array_module(flat).asarray(flat)[None])
    return array_module(theta).asarray(theta)[0]


def middle(model: Model, anywhere: bool) -> Any:
    """The prior's centre, or the box's. An axis with neither starts `anywhere`, or else is refused."""
    prior, domain = model.prior, model.domain
    xp = array_module(prior.moments, domain)
    lower, upper = xp.asarray(domain.lower), xp.asarray(domain.upper)
    centre = xp.full(model.size, np.nan) if prior.moments is None else xp.asarray(prior.moments)[0]
    unknown = ~xp.isfinite(centre) & ~xp.isfinite(upper - lower)
    if not anywhere and not is_traced(unknown) and unknown.any():
        free = [
            name for index, name in enumerate(model.layout.names) if index not in model.coordinates.derived
        ]
        raise ValueError(
            f"There is nowhere to start: {free[unknown.argmax()]} has an unbounded range, and no "
            "distribution to draw from. Give `init`, finite `bounds` or a `prior=`."
        )
    start = xp.where(xp.isfinite(centre), centre, inner_point(lower, upper))
    return jax.lax.stop_gradient(start) if is_traced(start) else start


def with_hints(model: Model, hints: Any) -> Model:
    """With the user's (n, layout.size) points among the search's starts. Stray entries become NaN."""
    theta = _to_working(model.coordinates, hints)
    theta = jnp.where((theta > model.domain.lower) & (theta < model.domain.upper), theta, jnp.nan)
    if (own := model.prior.draws) is not None:  # which show the prior's own modes
        theta = jnp.where(jnp.isnan(theta), own, theta)
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, draws=theta))


def example_of(bounds: Any, names: Sequence[str] | None, log_prior: Function | None) -> PyTree:
    """The parameters as the bounds, the names or a Gaussian prior show them. If none does, one number."""
    known = None if log_prior is None else log_prior.unwrap()
    pairs = [] if bounds is None else [bounds]
    if isinstance(known, GaussianPrior):
        pairs.append((known.mean, known.sigma if known.cov is None else known.cov[0]))
    for pair in pairs:
        shapes = {path: np.broadcast_shapes(a.shape, b.shape) for path, (a, b) in sides_of(*pair).items()}
        if shapes != {"": ()}:
            side = next(side for side in pair if set(named_leaves(side)) == set(shapes))
            return jax.tree.unflatten(
                jax.tree.structure(side), [np.zeros(shapes[path]) for path in named_leaves(side)]
            )
    return np.zeros(() if names is None else len(names))


@contextlib.contextmanager
def explaining_structure(example: PyTree) -> Iterator[None]:
    """Says that a failure may come from the guess that there is one parameter."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        if getattr(example, "shape", None) != ():
            raise
        raise ValueError(
            f"Nothing shows the parameters' structure, and as one number they give {error!r}. Give `init`, a "
            "`prior=`, or `bounds` shaped like the parameters."
        ) from error
