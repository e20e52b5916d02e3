"""Models that allow only some kinds of derivative, or none."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import tangentjax as tj
from tangentjax._evaluation.derivatives import cost, expand, expand_forward
from tangentjax._target.target import bind, layout_of

from . import known
from .known import BOUNDS, METHODS, TIMES, decay_exact, decay_target, sample, upsample


def by_odeint(theta):
    return odeint(
        lambda y, _, rate: -rate * y, theta[0], np.append(0, TIMES), theta[1], rtol=1e-6, atol=1e-6
    )[1:]


def by_diffrax(adjoint):
    def solve(theta):
        term, saved = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
        options = {"args": theta[1], "saveat": saved, "adjoint": adjoint, "max_steps": 16}
        return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 3, 0.2, theta[0], **options).ys

    return solve


SOLVERS = {
    "odeint": (by_odeint, "reverse-mode autodiff, with the Hessian from differences"),
    "diffrax default": (
        by_diffrax(diffrax.RecursiveCheckpointAdjoint()),
        "reverse-mode autodiff, with the Hessian from",
    ),
    "diffrax forward": (by_diffrax(diffrax.ForwardMode()), "forward-mode"),
    "diffrax direct": (by_diffrax(diffrax.DirectAdjoint()), "forward-mode"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_ode_solvers(name):
    alpha, route = SOLVERS[name]
    target = decay_target(alpha)
    result = sample(target)
    decay_exact().check(result)
    assert route in result.diagnostics.derivatives
    if name in ("odeint", "diffrax forward"):
        decay_exact().check(upsample(target, method=tj.Projection()))
        expected = jax.grad(decay_target().log_density)(known.INIT)
        np.testing.assert_allclose(jax.grad(target.log_density)(known.INIT), expected, rtol=0.01)


@pytest.mark.parametrize("mode", ["reverse", "differences"])
def test_difference_routes_agree_with_autodiff_even_on_a_bound(mode):
    target = decay_target(derivatives=mode)
    model, basis = bind(target, layout_of(target, known.INIT)), jnp.array([[0.2, 0.0], [0.1, 0.05]])
    found = expand(model, model.predict, jnp.asarray(BOUNDS[1]), basis, jnp.full(2, 0.01), 2)
    np.testing.assert_allclose(
        found, expand_forward(model.predict, BOUNDS[1], basis, 2), rtol=2e-3, atol=1e-6
    )


def lengthened(alpha):
    def long(theta):
        for _ in range(1200):
            theta = -theta
        return alpha(theta)

    return long


def iterated(theta):
    return jax.lax.while_loop(lambda state: state[0] < 1, lambda state: (1, -state[1]), (0, theta))[1]


def in_single_precision(theta):
    return theta + 0 * jnp.float32(theta)


# The cost is a value and its slopes at each point, and half rows take the centre twice.
@pytest.mark.parametrize(
    ("size", "noise", "evaluations"),
    [
        (1, jnp.asarray, 2 * 2),
        (2, jnp.asarray, 3 * 3),
        (5, jnp.asarray, 7 * 4),
        (6, jnp.asarray, 8 * 5),
        (5, iterated, 6 * 6),
        (5, in_single_precision, 6 * 6),
    ],
)
@pytest.mark.slow
def test_a_long_program_takes_half_of_each_jacobian_unless_it_may_be_noisy(size, noise, evaluations):
    normal = np.random.default_rng(size).normal
    forms, theta, basis = normal(size=(3, size, size)), normal(size=size), normal(size=(size, size))
    target = tj.Target(lengthened(lambda x: forms @ noise(x) @ x + x[0]), np.zeros(3), 1.0)
    model = bind(target, layout_of(target, theta))
    # Differences of a quadratic's slopes are exact but for rounding.
    found = expand(model, model.predict, jnp.asarray(theta), basis, jnp.ones(size), 2)
    np.testing.assert_allclose(found, expand_forward(model.predict, theta, basis, 2), atol=1e-8)
    assert cost(model, 2).evaluations(size) == evaluations


def test_a_long_program_has_no_bend_along_a_flat_sheet():
    def wave(theta):
        return 30 * jnp.sin(jnp.array([2, 1, 1, -3, 1.0]) @ theta + jnp.arange(2))

    target = tj.Target(lengthened(wave), np.zeros(2), 1.0)
    theta, along = jnp.full(5, 0.1), jnp.eye(5).at[1].set(jnp.array([-2, 0, -1, 3, -1]))
    model = bind(target, layout_of(target, theta))
    bends = [expand(model, model.predict, theta, basis, jnp.ones(5), 2)[6:] for basis in (along, jnp.eye(5))]
    # The error is about the step, which is 3e-5, times the wave number.
    assert jnp.abs(bends[0]).max() < 1e-3 * jnp.abs(bends[1]).max()


def test_a_long_program_has_its_jacobian_differenced():
    result = upsample(decay_target(lengthened(known.decay)))
    decay_exact().check(result)
    assert result.diagnostics.derivatives.endswith(
        "forward-mode autodiff, with the Hessian from differences of the Jacobian"
    )


@METHODS
def test_a_numpy_model_is_called_within_bounds_and_counted(method):
    points = []

    def alpha(theta):
        assert type(theta) is np.ndarray
        points.append(theta)
        return theta[0] * np.exp(-theta[1] * TIMES)

    target = decay_target(tj.BlackBox(alpha, known.DATA))
    result = sample(target) if isinstance(method, tj.Atlas) else upsample(target, method=method)
    decay_exact().check(result)
    assert (result.diagnostics.alpha_calls, result.diagnostics.jacobian_calls) == (len(points), 0)
    assert ((points >= BOUNDS[0]) & (points <= BOUNDS[1])).all()


@METHODS
@pytest.mark.parametrize("order", [1, 2])
def test_arrays_of_derivatives_with_no_function(method, order):
    theta = decay_exact().draws()
    functions = [known.decay, jax.jacfwd(known.decay), jax.hessian(known.decay)][: order + 1]
    result = upsample(
        decay_target(None), tj.Tangents(theta, *(jax.vmap(f)(theta) for f in functions)), method=method
    )
    decay_exact().check(result)
    assert result.diagnostics.alpha_calls == 0
    assert result.diagnostics.error > 0


def test_arrays_of_derivatives_are_read_back_from_any_period():
    def wave(theta):
        return theta[0] * jnp.cos(TIMES + theta[1]) + theta[0] ** 2

    theta = np.array([[1.0, 0.1], [1.2, -0.2], [0.9, 6.1], [1.1, 13.0]])
    parts = (jax.vmap(part)(theta) for part in (wave, jax.jacfwd(wave), jax.hessian(wave)))
    target = tj.Target(None, known.DATA, 0.2, bounds=([0, 0], [3, 2 * np.pi]), periodic=(1,))
    model = bind(target, layout_of(target, theta[0]), tj.Tangents(theta, *parts)._table)
    basis = np.array([[1.0, 0.3], [-0.5, 2.0]])
    for point in theta:
        found, expected = (expand_forward(f, point, basis, 2) for f in (model.predict, wave))
        np.testing.assert_allclose(found, expected, atol=1e-12)
