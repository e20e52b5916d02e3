"""What must hold for any model."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tangentjax as tj

from . import known
from .known import METHODS, Exact, upsample

BOX = np.full(2, -5.0), np.full(2, 5.0)
seeds = st.integers(0, 2**32 - 1)


def network(weights, rotation, to_original, theta):
    linear, hidden, output = weights
    x = to_original @ theta
    return rotation @ (linear @ x + output @ jnp.tanh(hidden @ x))


def random_problem(seed):
    rng = np.random.default_rng(seed)
    linear, hidden, output = weights = (
        2 * np.linalg.qr(rng.normal(size=(6, 2)))[0],
        rng.normal(size=(3, 2)),
        0.5 * rng.normal(size=(6, 3)),
    )
    data = rng.normal(size=6)

    def log_likelihood(*theta):
        x = np.hstack(theta)
        return stats.norm.logpdf(data, x @ linear.T + np.tanh(x @ hidden.T) @ output.T).sum(1)

    return weights, data, Exact(log_likelihood, BOX, 200)


def run(problem, method, rotation, to_new):
    weights, data, exact = problem
    alpha = jax.tree_util.Partial(network, weights, rotation, np.linalg.inv(to_new))
    corners = np.stack(BOX) @ to_new.T
    target = tj.Target(alpha, rotation @ data, bounds=(corners.min(0), corners.max(0)))
    return upsample(target, exact.draws() @ to_new.T, method=method)


@METHODS
@given(
    seed=seeds,
    powers=st.tuples(st.floats(-12, 12), st.floats(-12, 12)),
    swap=st.booleans(),
    flip=st.booleans(),
)
def test_rescaling_and_reordering_the_parameters(method, seed, powers, swap, flip):
    problem = random_problem(seed)
    to_new = np.diag(10.0 ** np.array(powers) * [1, -1 if flip else 1])[:: -1 if swap else 1]
    result = run(problem, method, np.eye(6), to_new)
    problem[2].check(result, result.samples @ np.linalg.inv(to_new).T)
    if isinstance(method, tj.Atlas):
        known.check_evidence(result, problem[2].log_evidence)


@METHODS
@given(seed=seeds)
def test_rotating_the_ambient_space(method, seed):
    problem = random_problem(seed)
    rotated = run(problem, method, stats.ortho_group.rvs(6, random_state=seed), np.eye(2))
    problem[2].check(rotated)
    if isinstance(method, tj.Atlas):  # an adaptive run repeats in law, not sample for sample
        known.check_evidence(rotated, problem[2].log_evidence)
        return
    plain = run(problem, method, np.eye(6), np.eye(2))
    np.testing.assert_allclose(rotated.samples, plain.samples, atol=1e-6)
    np.testing.assert_allclose(rotated.weights, plain.weights, rtol=1e-5, atol=1e-12)
