"""Models that allow only some kinds of derivative, or none."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import tangentjax as tj
from tangentjax._target.derivatives import expand, expand_forward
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
    found = expand(model, model.residual, jnp.asarray(BOUNDS[1]), basis, jnp.full(2, 0.01), 2)
    np.testing.assert_allclose(
        found, expand_forward(model.residual, BOUNDS[1], basis, 2), rtol=2e-3, atol=1e-6
    )


def test_a_long_program_has_its_jacobian_differenced():
    def long(theta):
        for _ in range(1200):
            theta = -theta
        return known.decay(theta)

    result = upsample(decay_target(long))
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
