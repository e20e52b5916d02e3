"""High-resolution posteriors from few evaluations of an expensive JAX model."""

from tangentjax._api.calls import run_chain, sample, upsample
from tangentjax._api.comparison import compare
from tangentjax._api.loading import load
from tangentjax._api.posterior import Posterior
from tangentjax._chain.kernels import MALA, RandomWalk
from tangentjax._chain.run import Chain
from tangentjax._core.status import PosteriorWarning
from tangentjax._core.version import __version__ as __version__
from tangentjax._driver.options import Atlas
from tangentjax._posterior.samples import hellinger
from tangentjax._projection.method import Projection
from tangentjax._target.blackbox import BlackBox
from tangentjax._target.cube.transform import PriorTransform
from tangentjax._target.likelihoods.noise import Binomial, Censored, NegativeBinomial, Poisson, StudentT
from tangentjax._target.priors.forms import GaussianPrior, QuantilePrior
from tangentjax._target.tangents import Tangents
from tangentjax._target.target import Target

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
    "PriorTransform",
    "Projection",
    "QuantilePrior",
    "RandomWalk",
    "StudentT",
    "Tangents",
    "Target",
    "compare",
    "hellinger",
    "load",
    "run_chain",
    "sample",
    "upsample",
]
