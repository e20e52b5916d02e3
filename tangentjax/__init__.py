"""High-resolution posteriors from few evaluations of an expensive JAX model."""

from ._api.calls import run_chain, sample, upsample
from ._api.posterior import Posterior, load
from ._atlas.options import Atlas
from ._chain.kernels import MALA, RandomWalk
from ._chain.run import Chain
from ._core.status import PosteriorWarning
from ._posterior.samples import hellinger
from ._projection.method import Projection
from ._target.blackbox import BlackBox
from ._target.likelihoods import Binomial, Censored, NegativeBinomial, Poisson, StudentT
from ._target.priors import GaussianPrior, QuantilePrior
from ._target.tangents import Tangents
from ._target.target import Target

__version__ = "0.1.0"

__all__ = [
    "MALA",
    "Atlas",
    "Binomial",
    "BlackBox",
    "Censored",
    "Chain",
    "GaussianPrior",
    "NegativeBinomial",
    "Poisson",
    "Posterior",
    "PosteriorWarning",
    "Projection",
    "QuantilePrior",
    "RandomWalk",
    "StudentT",
    "Tangents",
    "Target",
    "hellinger",
    "load",
    "run_chain",
    "sample",
    "upsample",
]
