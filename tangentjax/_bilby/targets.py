"""The `Target` for a bilby problem. An analytic likelihood has its prediction charted, which saves calls."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from bilby.core import likelihood as analytic
from bilby.core.prior import JointPrior
from scipy import special

from tangentjax._bilby.problem import Point, Problem, Workers
from tangentjax._bilby.space import NORMAL_REACH, Space
from tangentjax._target.blackbox import BlackBox
from tangentjax._target.likelihoods.noise import Poisson, StudentT
from tangentjax._target.target import Target

# A sampled noise level is needed inside JAX, so its prior's map is tabulated, to about one part in a million.
_NODES = np.linspace(-NORMAL_REACH, NORMAL_REACH, 2**14)
_SMOOTH_REACH = 5.0  # further out, rounding alone can make steps in that table


def tabulated_keys(likelihood: Any, priors: Any) -> list[str]:
    """The parameters that need a normal coordinate for `target_for`."""
    is_tabulated = type(likelihood) is analytic.GaussianLikelihood and _log_sigma_table(priors) is not None
    return ["sigma"] if is_tabulated else []


def _log_sigma_table(priors: Any) -> np.ndarray | None:
    """None unless `sigma` has a continuous, positive prior of its own."""
    prior = priors.get("sigma")
    if prior is None or prior.is_fixed or prior.boundary == "periodic":
        return None
    if isinstance(prior, JointPrior) or hasattr(prior, "condition_func"):
        return None
    table = np.array([prior.rescale(unit) for unit in special.ndtr(_NODES)], float).ravel()
    rises = (np.diff(table[np.abs(_NODES) < _SMOOTH_REACH]) > 0).all()
    if not (rises and np.isfinite(table).all() and table[0] >= 0):
        return None
    return np.log(np.maximum(table, table[table > 0].min()))


def target_for(problem: Problem, workers: Workers, start: Point, may_chart: bool) -> tuple[Target, int]:
    """The target, and the calls of the model that it took to choose it."""
    target, calls = _unnormalised(problem, workers, start, may_chart)
    target._normalises = False  # `Space.allowed_share` does, from far more draws than a run would take
    return target, calls


def _unnormalised(problem: Problem, workers: Workers, start: Point, may_chart: bool) -> tuple[Target, int]:
    space = problem.space
    prior: dict[str, Any] = {"prior": space.prior, "periodic": space.periodic}
    prior |= {"log_prior": _constraints(space)} if space.is_constrained else {}
    noise = _noise(problem) if may_chart else None
    if noise is not None:
        data, prediction = np.asarray(problem.likelihood.y), problem.prediction(start)
        if prediction.shape == data.shape and not np.iscomplexobj(prediction):
            return Target(BlackBox(workers.prediction, data, pool=workers.pool), data, **noise, **prior), 1
    function = BlackBox(workers.log_likelihood, pool=workers.pool)
    return Target.from_log_likelihood(function, **prior), int(noise is not None)


def _noise(problem: Problem) -> dict[str, Any] | None:
    """The arguments of `Target` that give the same likelihood, or None. A subclass may compute anything."""
    likelihood, sampled = problem.likelihood, problem.space.keys
    kind = type(likelihood)
    if not (_is_plain(getattr(likelihood, "y", None)) and "log_likelihood" not in vars(likelihood)):
        return None
    if kind is analytic.PoissonLikelihood:
        return {"likelihood": Poisson()}
    if kind is analytic.ExponentialLikelihood:
        return {"likelihood": _exponential}
    if kind is analytic.GaussianLikelihood and "sigma" in sampled:
        table = _log_sigma_table(problem.space.priors)
        return None if table is None else {"sigma": lambda z: jnp.exp(jnp.interp(z["sigma"], _NODES, table))}
    if kind is analytic.GaussianLikelihood:
        noise = {"sigma": problem.fixed.get("sigma", likelihood.sigma)}
    elif kind is analytic.StudentTLikelihood and "nu" not in sampled:
        noise = {"sigma": likelihood.sigma, "likelihood": StudentT(problem.fixed.get("nu", likelihood.nu))}
    else:
        return None
    return noise | {"sigma": np.abs(np.asarray(noise["sigma"]))} if _is_plain(noise["sigma"]) else None


def _is_plain(values: Any) -> bool:
    """Whether these are finite real numbers with no mask or unit, on which NumPy and `Target` agree."""
    if np.ma.isMA(values) or hasattr(values, "unit") or hasattr(values, "units"):
        return False
    return np.asarray(values).dtype.kind in "fiu" and bool(np.isfinite(np.asarray(values)).all())


def _exponential(mean: jax.Array, data: jax.Array, _: Point) -> jax.Array:
    return -jnp.log(mean) - data / mean


def _constraints(space: Space) -> Callable[[Point], jax.Array]:
    """A log prior of zero where they hold, so that no chart is believed where they do not."""

    def on_host(points: Any) -> np.ndarray:
        flat = np.nan_to_num(np.asarray(points).reshape(-1, len(space.keys)))
        return space.allows(flat).reshape(points.shape[:-1])

    def log_prior(point: Point) -> jax.Array:
        flat = jax.lax.stop_gradient(jnp.stack([point[key] for key in space.keys]))
        verdict = jax.ShapeDtypeStruct((), bool)
        return jnp.where(jax.pure_callback(on_host, verdict, flat, vmap_method="expand_dims"), 0, -jnp.inf)

    return log_prior
