"""Models whose value is finite where plain autodiff gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._evaluation import derivatives, differences
from tangentjax._target.target import start_of
from tangentjax._tracing.fingerprint import equations

from . import known

T = np.linspace(0, 3, 7)
GRID = np.linspace(-1, 1, 5)
POINT = np.array([1.3, 0.7])
with np.errstate(divide="ignore"):
    LOG_T = np.log(T)


def stepped(p):
    return jax.lax.scan(lambda x, _: (x + 0.5 * (p[0] - x ** p[1]),) * 2, 0.0, length=5)[1]


SINGULAR = {
    "hill": lambda p: (T / p[0]) ** p[1] / (1 + (T / p[0]) ** p[1]),
    "hill upside down": lambda p: 1 / (1 + (p[0] / T) ** p[1]),
    "log dose": lambda p: jax.nn.sigmoid(p[1] * (LOG_T - p[0])),
    "stretched": lambda p: jnp.exp(-((jnp.linspace(0, 3, 7) / p[0]) ** p[1])),
    "root of a rise": lambda p: p[0] * jnp.sqrt(1 - jnp.exp(-p[1] * T)),
    "onset": lambda p: jnp.maximum(T - p[0], 0) ** p[1],
    "onset by where": lambda p: jnp.where(p[0] < T, (T - p[0]) ** p[1], 0),
    "arrhenius": lambda p: p[0] * jnp.exp(-p[1] / T),
    "central pixel": lambda p: jnp.exp(-(jnp.hypot(GRID[:, None], GRID / p[0]) ** p[1])),
    "norm": lambda p: p[1] * jnp.linalg.norm(jnp.stack([GRID, p[0] * GRID]), axis=0),
    "angle": lambda p: jnp.arctan2(p[0] * T, p[1] * T),
    "overflow": lambda p: p[1] / (1 + jnp.exp(-900 * (T - p[0]))),
    "in a jit": jax.jit(lambda p: p[1] * jnp.cbrt(p[0] * T)),
    "in a loop": stepped,
    "in a branch": lambda p: jax.lax.cond(p[0] > 0, lambda: jnp.sqrt(p[0] * p[1] * T), lambda: T),
}


@jax.jit
def both_ways(model):
    """The Taylor rows by the model's own route, and by differences of its values."""
    rows = derivatives.expand(model, model.predict, POINT, jnp.eye(2), jnp.ones(2), 2)
    steps = jnp.full(2, 1e-5)
    value, jacobian, hessian = differences.from_values(model, model.predict, POINT, steps, 2)
    return rows, jnp.vstack([value, jacobian / 1e-5, hessian[np.triu_indices(2)] / 1e-10])


@pytest.mark.parametrize("name", SINGULAR)
def test_undefined_derivatives_are_repaired_and_the_result_says_so(name):
    model, _ = start_of(tj.Target(SINGULAR[name]), POINT)
    np.testing.assert_allclose(*both_ways(model), rtol=2e-3, atol=1e-4)
    assert "repaired" in derivatives.describe(model, 2) or name == "onset by where"


@pytest.mark.parametrize("name", ["hill upside down", "stretched", "onset by where", "log dose"])
def test_the_repair_serves_reverse_mode_too(name):
    target = tj.Target.from_log_likelihood(lambda p: jnp.sin(SINGULAR[name](p)).sum())
    np.testing.assert_allclose(*both_ways(start_of(target, POINT)[0]), rtol=2e-3, atol=1e-4)


def test_the_repair_holds_under_a_trace_in_the_noise_and_at_a_fixed_zero():
    def gradient(times):
        target = tj.Target(lambda p: jnp.sqrt(p[0] * times), T, lambda p: 1 + jnp.sqrt(p[1] * times))
        return jax.grad(target.log_density)(POINT)

    np.testing.assert_allclose(*jax.jit(jax.vmap(gradient))(np.stack([T, T + 1e-30])))
    target = tj.Target(lambda p: p[0] * p[1] + jnp.sqrt(p[2]), bounds=(0, [2, 2, 0]))
    np.testing.assert_allclose(*both_ways(start_of(target)[0]), atol=1e-4)


@pytest.mark.parametrize(
    "alpha",
    [
        known.decay,
        lambda p: ((T + 1) / p[0]) ** p[1],
        lambda p: p[0] * T / (p[1] + T),
        lambda p: jnp.polyval(p, T),
    ],
)
def test_a_healthy_model_is_left_as_it_is(alpha):
    model, _ = start_of(tj.Target(alpha, prior=[(0, 2), (0, 1)]))
    assert not [step for step in equations(model.alpha.code.jaxpr) if "custom" in step.primitive.name]
    assert derivatives.describe(model, 2) == "second order, by forward-mode autodiff"
