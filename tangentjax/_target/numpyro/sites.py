"""Runs a NumPyro program as a function of the working coordinates, and records its sites."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from tangentjax._core.trees import float_dtype, is_traced
from tangentjax._target.likelihoods import noise as likelihoods
from tangentjax._target.numpyro import numpyro_laws
from tangentjax._target.priors import marginals
from tangentjax._target.priors.marginals import Marginal

Site = dict[str, Any]  # as NumPyro's trace holds it


class _Latents(handlers.substitute):
    """Gives each latent site the value `choose(site, step)`. Outside a `scan`, `step` is None."""

    def __init__(self, choose: Callable[[Site, Any], Any]) -> None:
        super().__init__(substitute_fn=self._value)
        self._choose, self._backwards = choose, False

    def process_message(self, message: Site) -> None:
        if message["type"] == "control_flow":
            self._backwards = message["fn"].__name__ == "scan_wrapper" and message["args"][4]
        elif message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise ValueError(
                f"The plate {message['name']!r} takes a random subsample, so the program has no one density. "
                "Remove `subsample_size`."
            )
        super().process_message(message)

    def _value(self, site: Site) -> Any:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        with naming(site):
            is_discrete = numpyro_laws.is_discrete(site["fn"])
        if is_discrete:
            raise ValueError(
                f"The latent site {site['name']!r} is discrete, but parameters must be continuous. Sum over "
                "it in the program, with MixtureSameFamily or a `factor` of a logsumexp."
            )
        step = site["infer"].get("_scan_current_index")
        return self._choose(site, -1 - step if step is not None and self._backwards else step)


def run(program: Callable[[], Any], choose: Callable[[Site, Any], Any]) -> dict[str, Site]:
    """The sample and deterministic sites, by name."""
    with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=0), _Latents(choose):
        program()
    return {name: site for name, site in sites.items() if site["type"] in ("sample", "deterministic")}


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def marginal_of(site: Site) -> Marginal:
    law, value = site["fn"], site["value"]
    shape = law.shape(site["kwargs"].get("sample_shape", ())) if value is None else jnp.shape(value)
    if site["name"].endswith("_unobserved") and isinstance(law, dist.MaskedDistribution):
        # `obs_mask` makes this site. Nothing reads its masked entries, which would be improper.
        law = law.base_dist
    if is_unwrapped_angle(site):
        # `CircularReparam` adds the density as a factor, which would repeat for ever along the line.
        circle = marginals.uniform(-math.pi, math.pi, shape)._replace(is_circular=True)
        return marginals.with_density(circle, jnp.zeros_like)
    if isinstance(law.support, type(dist.constraints.sphere)):
        raise ValueError(
            f"The latent site {site['name']!r} lies on a sphere, which has no coordinates without a seam. "
            "Wrap the program as NUTS needs it too: "
            f"reparam(model, {{{site['name']!r}: ProjectedNormalReparam()}})."
        )
    with naming(site):
        return numpyro_laws.marginal(law, shape)


def is_improper(site: Site) -> bool:
    """Whether its law has no finite mass. The sites that `obs_mask` and `CircularReparam` make have one."""
    is_own = site["name"].endswith("_unobserved") or is_unwrapped_angle(site)
    return numpyro_laws.is_improper(site["fn"]) and not is_own


def is_unwrapped_angle(site: Site) -> bool:
    law = site["fn"]
    return site["name"].endswith("_unwrapped") and type(numpyro_laws.core_of(law)) is dist.ImproperUniform


@contextlib.contextmanager
def naming(site: Site) -> Iterator[None]:
    """Refuses the site by its name, if its law lacks something that is needed."""
    try:
        yield
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(
            f"The site {site['name']!r} cannot be used, since its {type(site['fn']).__name__} raised "
            f"{error!r}. A law needs a `log_prob`, and a latent one also a `support` that NumPyro's "
            "`biject_to` knows."
        ) from error


def inputs_of(site: Site) -> list[jax.Array]:
    """The traced arrays that an observed site is made of. Another library's law may not be a sound pytree."""

    def leaves(tree: Any) -> Iterator[Any]:
        for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, dist.Distribution)):
            if not isinstance(leaf, dist.Distribution):
                yield leaf
            else:
                is_own = type(leaf).__module__.startswith("numpyro")
                yield from leaves(leaf.tree_flatten()[0] if is_own else list(vars(leaf).values()))

    return [x for x in leaves((site["fn"], site["value"])) if is_traced(x) and x.size and x.dtype.kind == "f"]


def in_support(site: Site) -> jax.Array:
    """For each datum. A law that names no support takes any number."""
    support = site["fn"].support
    if support is None or isinstance(support, type(dist.constraints.dependent)):
        support = dist.constraints.independent(dist.constraints.real, site["fn"].event_dim)
    return jnp.asarray(support(jnp.asarray(site["value"])))


def log_probs(site: Site) -> jax.Array:
    """Of each datum, before any scale."""
    with naming(site), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")  # such data are refused by name, unless masked
        return jnp.asarray(site["fn"].log_prob(site["value"]))


def total(site: Site, terms: jax.Array) -> jax.Array:
    return jnp.sum(terms if site["scale"] is None else site["scale"] * terms).astype(float_dtype())


class Squared(NamedTuple):
    """An observed site as a ready-made likelihood. Its arrays have the shape of the site."""

    law: Any  # a `NoiseLaw`, or None for a correlated normal law
    prediction: Any
    data: Any
    sigma: Any  # or that law's Cholesky factor
    weights: Any  # the site's scale, and zero where it is masked
    log_offset: Any  # for a change of the data's variable


def squared(site: Site) -> Squared | None:
    """None unless the site's law has a smooth deviance residual."""
    law, value, weights = site["fn"], jnp.asarray(site["value"], float_dtype()), jnp.ones((), float_dtype())
    shape, factors = np.broadcast_shapes(value.shape, law.shape()), [(site["scale"], law.event_dim)]
    while type(law) in (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution):
        factors.append((getattr(law, "_mask", None), law.event_dim))
        law = law.base_dist
    for factor, event_dim in factors:
        if factor is not None:
            weights = weights * jnp.reshape(factor, jnp.shape(factor) + (1,) * event_dim)
    parts, shape = _as_ready_made(law), np.broadcast_shapes(shape, weights.shape)
    if parts is None or (parts[0] is None and len(shape) > 1):
        return None

    def whole(x: Any) -> jax.Array:
        return jnp.broadcast_to(x, shape).astype(float_dtype())

    likelihood, prediction, sigma = parts
    data = jnp.where(whole(weights) > 0, value, 1)
    log_offset = -jnp.log(data) if type(law) is dist.LogNormal else jnp.zeros_like(data)
    data = -log_offset if type(law) is dist.LogNormal else data
    sigma = sigma if likelihood is None else jnp.where(whole(weights) > 0, whole(sigma), 1)
    return Squared(likelihood, whole(prediction), data, sigma, whole(weights), log_offset)


def _as_ready_made(law: Any) -> tuple[Any, Any, Any] | None:
    """The likelihood, its prediction and its own parameter. A subclass may have another density."""
    kind = type(law)
    if kind in (dist.Normal, dist.LogNormal):
        return likelihoods.Gaussian(), law.loc, law.scale
    if kind in (dist.StudentT, dist.Cauchy):
        dof = jnp.asarray(getattr(law, "df", 1), float_dtype())
        return likelihoods.StudentT.tree_unflatten(None, (dof,)), law.loc, law.scale
    if kind is dist.Poisson:
        return likelihoods.Poisson(), law.rate, 1
    if kind in (dist.BernoulliProbs, dist.BinomialProbs):
        return likelihoods.Binomial(None), law.probs, getattr(law, "total_count", 1)
    if kind in (dist.BernoulliLogits, dist.BinomialLogits):
        return likelihoods.Binomial(None, logits=True), law.logits, getattr(law, "total_count", 1)
    if kind in (
        dist.GammaPoisson,
        dist.NegativeBinomial2,
        dist.NegativeBinomialProbs,
        dist.NegativeBinomialLogits,
    ):
        return likelihoods.NegativeBinomial(None), law.concentration / law.rate, law.concentration
    if kind is dist.MultivariateNormal and not law.batch_shape:
        return None, law.loc, law.scale_tril
    return None
