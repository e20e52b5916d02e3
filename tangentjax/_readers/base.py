"""Reads the base of `upsample`."""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._readers.matching import MISFITS, Reading, match
from tangentjax._readers.source import Source, TwoReadings
from tangentjax._readers.sources import sources_of
from tangentjax._readers.template import Template, template_of
from tangentjax._readers.weights import read_weights, weights_among
from tangentjax._target.space.layout import Layout, array_module
from tangentjax._target.target import Target


def read_base(target: Target, base: Any, weights: Any) -> tuple[Layout, jax.Array, jax.Array | None]:
    """The parameters' layout, the base as (n, s) points in the user's coordinates, and any (n,) weights.

    `weights`, if given, replace the base's own.
    """
    template = template_of(target)
    sources = sources_of(base, template.may_be_one_array)
    source, (layout, points, draw_shape) = _only_reading(target, template, sources)
    if weights is None:
        weights = source.weights
    if weights is None and source.weights_by_name and len(source.entries) > 1:
        spare = [entry for entry in source.entries if entry.name not in layout.paths + layout.names]
        weights = weights_among(spare, draw_shape)
    count, points = len(points), points[source.burn_in :]
    if weights is None:
        return layout, jnp.asarray(points, float), None
    weights = read_weights(weights, count)[source.burn_in :]
    # A point without weight may lie where the model is undefined, as a nested sampler's first ones do.
    arrays = array_module((points, weights))
    points = arrays.where(
        arrays.asarray(weights)[:, None] > 0, points, arrays.asarray(points)[weights.argmax()]
    )
    return layout, jnp.asarray(points, float), weights


def _only_reading(target: Target, template: Template, sources: dict[str, Source]) -> tuple[Source, Reading]:
    first = next(iter(sources.values()))
    if not any(entry.values.size for entry in first.entries):
        raise ValueError("`base` is empty. Give it draws from the posterior, or let `sample` make them.")
    readings, failures = {}, []
    for kind, source in sources.items():
        try:
            readings[f"as {kind}"] = source, match(target, template, source)
        except TwoReadings:
            raise
        except MISFITS as failure:
            failures.append(failure)
    if len(readings) > 1:
        one, other = readings
        raise TwoReadings(one, other, "Pass the points alone with `weights=`, or the parameters as a dict")
    if readings:
        return next(iter(readings.values()))
    cause = str(failures[0]) if type(failures[0]) is ValueError else f"the model raised {failures[0]!r}."
    shapes = {entry.name: entry.values.shape for entry in first.entries}
    raise ValueError(
        f"`base`, of shape {shapes.get('', shapes)}, does not fit the target: {cause} "
        "It needs the draws along its first axes. `bounds` can show the parameters' structure."
    ) from failures[0]
