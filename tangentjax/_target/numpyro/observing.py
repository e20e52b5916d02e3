"""A program's observed sites, datum by datum."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from tangentjax._core.trees import float_dtype, record, static
from tangentjax._target.likelihoods.observations import (
    Observation,
    Observer,
    Report,
    under_covariance,
    under_law,
)
from tangentjax._target.numpyro import sites
from tangentjax._target.numpyro.sites import Site, Squared
from tangentjax._tracing import flow
from tangentjax._tracing.factorising import cholesky
from tangentjax._tracing.program import Program

_MOST_DENSE = 3000  # points of a tinygp process, beyond which its covariance is never formed


class _Other(NamedTuple):
    """What a law that is not ready-made offers beside its density. Any field may be None."""

    counts: Any
    mean: Any = None
    variance: Any = None
    replica: Any = None
    replica_log_probs: Any = None
    squared: Squared | None = None


@record
class OfProgram(Observer):
    observed: Program  # of `theta`: the sites with data, and the factors that count as likelihood
    others: Program | None  # of a key's data and `theta`
    fitted: tuple[str, ...] = static()  # the sites whose covariance depends on the parameters

    def __call__(self, prediction: jax.Array, theta: jax.Array, key: jax.Array) -> Report:
        observed, factors = self.observed(theta)
        *keys, last = jax.random.split(key, len(observed) + 1)
        others = {} if self.others is None else self.others(jax.random.key_data(last), theta)
        observations = []
        for (name, site), own_key in zip(observed.items(), keys, strict=True):
            if (squared := site.squared or others[name].squared) is not None:
                found = _ready_made(site.value, squared, own_key, name in self.fitted)
            else:
                found = _any_law(site.value, site.log_probs, others[name])
            observations.append(dataclasses.replace(found, name=name))
        total = sum([*(site.log_prob for site in observed.values()), *factors], jnp.zeros((), theta.dtype))
        return Report(observations, total, factors)


def _ready_made(value: jax.Array, site: Squared, key: jax.Array, is_fitted: bool) -> Observation:
    counts, value = site.weights > 0, jnp.broadcast_to(value, site.data.shape).astype(float_dtype())
    if site.law is None:
        found = under_covariance(site.prediction, site.data, site.sigma, counts, key, is_fitted)
    else:
        found = under_law(site.law, site.prediction, site.data, site.sigma, counts, key)
    is_log = (site.log_offset != 0).any()  # a log-normal law is a normal one of the logarithms
    return dataclasses.replace(
        found,
        data=value,
        log_likelihood=site.weights * (found.log_likelihood + site.log_offset),
        expected=jnp.where(is_log, jnp.exp(found.expected), found.expected),
        sigma=None if found.sigma is None else jnp.where(is_log, jnp.nan, found.sigma),
        replica=jnp.where(is_log, jnp.exp(found.replica), found.replica),
        misfits=jax.tree.map(lambda terms: site.weights * terms, found.misfits),
    )


def _any_law(value: jax.Array, log_probs: jax.Array, other: _Other) -> Observation:
    data = jnp.broadcast_to(value, other.counts.shape).astype(float_dtype())
    found = Observation(data, other.counts, log_probs, other.mean, replica=other.replica)
    if other.mean is not None and other.variance is not None:
        residual = (data - other.mean) / jnp.sqrt(other.variance)
        found = dataclasses.replace(found, residual=residual, residual_kind="standardised residual")
    elif other.mean is not None:
        found = dataclasses.replace(found, residual=data - other.mean)
    if other.replica is not None:
        found = dataclasses.replace(found, misfits=(-2 * log_probs, -2 * other.replica_log_probs))
    return found


def _offered(site: Site, key: jax.Array) -> _Other:
    law, counts = site["fn"], jnp.array(True)
    shape = np.broadcast_shapes(jnp.shape(site["value"]), law.shape())
    while type(law) in (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution):
        mask = jnp.asarray(getattr(law, "_mask", True))
        law, counts = law.base_dist, counts & mask.reshape(mask.shape + (1,) * law.event_dim)
    found = _Other(jnp.broadcast_to(counts, shape))

    def whole(values: Any) -> jax.Array:
        return jnp.broadcast_to(values, shape).astype(float_dtype())

    if type(law).__module__.startswith("tinygp") and len(shape) == 1 and shape[0] <= _MOST_DENSE:
        factor, data = cholesky(law.gp.covariance), whole(site["value"])
        return found._replace(squared=Squared(None, whole(law.gp.loc), data, factor, whole(1), whole(0)))
    # A law needs only a density to be fitted, and those of other libraries refuse the rest in their own ways.
    with contextlib.suppress(Exception):
        found = found._replace(mean=whole(law.mean))
        found = found._replace(variance=whole(law.variance))
    with contextlib.suppress(Exception):
        replica = law.expand(shape[: len(shape) - law.event_dim]).sample(key)
        log_probs = sites.log_probs(site | {"value": replica})
        found = found._replace(replica=whole(replica), replica_log_probs=log_probs)
    return found


def observer_of(
    whole: Program, small: list[str], sites_at: Callable[[jax.Array], dict[str, Site]]
) -> OfProgram:
    """`whole` is the program's trace, and `sites_at` runs the program anew."""
    analysis, (point,) = flow.Flow(whole), flow.arguments_of(whole)
    observed = analysis.outputs.observed
    # A value that depends on the parameters is no datum, but a way to write a factor.
    names = [name for name, x in observed.items() if flow.size_of(x.value) and not analysis.varies(x.value)]
    factors = [name for name in observed if name not in names]
    if len(small) < len(observed) or names:  # beside any other term, a small factor is a part of the prior
        factors = [name for name in factors if name not in small]
    unusual = [name for name in names if observed[name].squared is None]

    def pick(whole: Program, theta: jax.Array) -> tuple[dict[str, Any], tuple[Any, ...]]:
        found = whole(theta).observed
        return {name: found[name] for name in names}, tuple(found[name].log_prob for name in factors)

    def offers(_: None, key_data: jax.Array, theta: jax.Array) -> dict[str, _Other]:
        found, fold_in = (
            sites_at(theta),
            functools.partial(jax.random.fold_in, jax.random.wrap_key_data(key_data)),
        )
        return {name: _offered(found[name], fold_in(index)) for index, name in enumerate(unusual)}

    key_data = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0)))
    return OfProgram(
        Program.trace(pick, whole, point, effects=False),
        Program.trace(offers, None, key_data, point, effects=False) if unusual else None,
        tuple(name for name in names if name in unusual or analysis.varies(observed[name].squared.sigma)),
    )
