"""bilby's joint priors as maps that give the same value every time."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, MultivariateGaussianDist
from scipy import special

_HALVINGS = 56


def laws_in(priors: Any, keys: Sequence[str]) -> list[Any]:
    joint = (priors[key] for key in keys if isinstance(priors[key], JointPrior))
    return list({id(prior.dist): prior.dist for prior in joint}.values())


def with_fixed_maps(priors: Any, keys: Sequence[str]) -> Any:
    """A mixture's `rescale` picks its mode at random, so a copy of it gets Rosenblatt's (1952) map."""
    if not laws_in(priors, keys):
        return priors
    priors = copy.deepcopy(priors)
    for law in (each for each in laws_in(priors, keys) if isinstance(each, MultivariateGaussianDist)):
        # A recent NumPy makes these complex, and bilby then mixes up the members.
        law.eigvectors, law.sqeigvalues = np.real(law.eigvectors), np.real(law.sqeigvalues)
        if law.nmodes > 1:
            modes = np.log(law.weights), np.array(law.mus), np.linalg.cholesky(law.covs)
            law._rescale = partial(_rosenblatt, *modes)
    return priors


def bounds_of(priors: Any, keys: Sequence[str]) -> np.ndarray:
    """(2, s): those of joint priors, which their `rescale` ignores."""
    joint = {key: priors[key].dist.bounds[key] for key in keys if isinstance(priors[key], JointPrior)}
    return np.array([joint.get(key, (-np.inf, np.inf)) for key in keys], float).T


def _rosenblatt(
    log_weights: np.ndarray, means: np.ndarray, factors: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """(n, s) values, each at its quantile of a normal mixture, given those before it."""
    values, normals = np.zeros(unit.shape), np.zeros((len(unit), *means.shape))
    for axis, level in enumerate(np.clip(unit, 1e-16, 1 - 1e-16).T):
        weights, scales = special.softmax(log_weights, -1), factors[:, axis, axis]
        centres = means[:, axis] + np.einsum("nms,ms->nm", normals, factors[:, axis])
        # The mixture's quantile lies among those of its modes.
        own = centres + scales * special.ndtri(level)[:, None]
        value, step = (own.max(1) + own.min(1)) / 2, np.ptp(own, 1) / 4
        for _ in range(_HALVINGS):
            below = (weights * special.ndtr((value[:, None] - centres) / scales)).sum(1)
            value, step = value + np.sign(level - below) * step, step / 2
        values[:, axis], normals[..., axis] = value, (value[:, None] - centres) / scales
        log_weights = log_weights - normals[..., axis] ** 2 / 2 - np.log(scales)
    return values
