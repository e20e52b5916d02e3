"""The PyMC distributions that are NumPyro's too, and so get their coordinates and ready-made likelihoods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
from numpyro.distributions import constraints
from pymc.distributions.transforms import _default_transform
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity, Sigmoid
from pytensor.tensor.elemwise import DimShuffle


class Recipe(NamedTuple):
    """A NumPyro distribution, as a function of some of PyTensor's variables."""

    make: Callable[..., Any]
    parameters: list[Any]
    is_known: bool = True  # if not, it takes them in PyTensor's own types


def _positive(scale: Any) -> Any:
    """A site that is sampled in its standardised form would otherwise take a negative scale for a mirror."""
    return scale if isinstance(scale, np.ndarray) else jnp.where(scale > 0, scale, jnp.nan)


def _uniform(low: Any, high: Any) -> Any:
    is_fixed = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
    return dist.Uniform(low, high if is_fixed else jnp.where(high > low, high, jnp.nan))


def _truncated_normal(loc: Any, scale: Any, *ends: Any) -> Any:
    low, high = (None if isinstance(end, np.ndarray) and np.isinf(end).all() else end for end in ends)
    return dist.TruncatedNormal(loc, _positive(scale), low=low, high=high)


# Each takes the parameters of PyTensor's operation, which are not always those that PyMC's users give.
_ANYWHERE: dict[Any, Callable[..., Any]] = {
    pm.Normal: lambda loc, scale: dist.Normal(loc, _positive(scale)),
    pm.LogNormal: lambda loc, scale: dist.LogNormal(loc, _positive(scale)),
    pm.Cauchy: lambda loc, scale: dist.Cauchy(loc, _positive(scale)),
    pm.StudentT: lambda dof, loc, scale: dist.StudentT(dof, loc, _positive(scale)),
    pm.MvNormal: lambda loc, cov: dist.MultivariateNormal(loc, cov),
    pm.HalfNormal: lambda _, scale: dist.HalfNormal(scale),
    pm.HalfCauchy: dist.HalfCauchy,
    pm.HalfStudentT: lambda dof, scale: dist.FoldedDistribution(dist.StudentT(dof, 0.0, scale)),
    pm.Exponential: lambda scale: dist.Exponential(1 / scale),
    pm.Gamma: lambda shape, scale: dist.Gamma(shape, 1 / scale),
    pm.InverseGamma: dist.InverseGamma,
    pm.Beta: dist.Beta,
    pm.Dirichlet: dist.Dirichlet,
    pm.Laplace: dist.Laplace,
    pm.Logistic: dist.Logistic,
    pm.Gumbel: dist.Gumbel,
    pm.VonMises: dist.VonMises,
    pm.Poisson: dist.Poisson,
    pm.Bernoulli: dist.BernoulliProbs,
    pm.Categorical: dist.CategoricalProbs,
    pm.Binomial: lambda trials, chance: dist.BinomialProbs(chance, trials),
    pm.NegativeBinomial: lambda dispersion, chance: dist.GammaPoisson(dispersion, chance / (1 - chance)),
}
# NumPyro need not give a datum outside a moving support the density zero.
_IF_FREE: dict[Any, Callable[..., Any]] = {
    pm.Uniform: _uniform,
    pm.TruncatedNormal: _truncated_normal,
    pm.Flat: lambda: dist.ImproperUniform(constraints.real, (), ()),
    pm.HalfFlat: lambda: dist.ImproperUniform(constraints.positive, (), ()),
}
_BY_LOGITS: dict[Any, Callable[..., Any]] = {
    pm.Bernoulli: dist.BernoulliLogits,
    pm.Binomial: lambda trials, logits: dist.BinomialLogits(logits, trials),
}


def _logits_of(chance: Any) -> Any:
    """None unless the probability is their sigmoid, which would round to 0 or 1."""
    while chance.owner is not None:
        op, inner = chance.owner.op, getattr(chance.owner.op, "scalar_op", None)
        if isinstance(inner, Sigmoid):
            return chance.owner.inputs[0]
        is_widened = isinstance(op, DimShuffle) and op.is_left_expand_dims
        if not (is_widened or isinstance(op, ViewOp) or isinstance(inner, Identity)):
            break
        chance = chance.owner.inputs[0]
    return None


def _kind_of(transform: Any) -> tuple[type, Any]:
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def recipe_for(variable: Any, transform: Any, is_free: bool) -> Recipe | None:
    """None for any other law, and where the user's own transform may cut the support."""
    op, makers = variable.owner.op, _ANYWHERE | (_IF_FREE if is_free else {})
    law = next((law for law in makers if type(op) is law.rv_type), None)
    if law is None or (transform and _kind_of(transform) != _kind_of(_default_transform(op, variable))):
        return None
    parameters = list(op.dist_params(variable.owner))
    if law in _BY_LOGITS and (logits := _logits_of(parameters[-1])) is not None:
        return Recipe(_BY_LOGITS[law], [*parameters[:-1], logits])
    return Recipe(makers[law], parameters)
