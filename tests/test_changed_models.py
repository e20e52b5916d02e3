"""A new target computes what its functions compute now, and an unchanged one compiles nothing."""

import types

import diffrax
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._target.target import start_of

from . import known
from .known import DATA, INIT, SIGMA, TIMES, decay_target

CELL = """
import jax, jax.numpy as jnp, numpy as np

class Settings:
    gain = 1.0

number, array, settings, shape = 1.0, np.ones(2), Settings(), jnp.tanh

def helper(x):
    return number * shape(x)

def function(theta):
    @jax.custom_jvp
    def scaled(x):
        return array * x

    scaled.defjvp(lambda x, t: (array * x[0], array * t[0]))
    inner = jax.jit(lambda x: x + array)
    return 1 + settings.gain * helper(inner(scaled(theta))).sum() ** 2
"""
CHANGES = [
    "number = 2.0",
    "array = np.array([0.5, 0.1])",
    "array[0] = -0.3",
    "settings.gain = 3.0",
    "Settings.gain = 3.0",
    "shape = jnp.sin",
    "def helper(x): return x",
]
density_and_slope = jax.jit(jax.value_and_grad(tj.Target.log_density, 1))


@pytest.mark.parametrize("change", CHANGES)
def test_a_cell_that_is_run_again_changes_the_next_target(change):
    cell = types.ModuleType("cell").__dict__
    exec(CELL, cell)
    function = cell["function"]
    before = tj.Target.from_log_likelihood(function)
    old = before.log_density(INIT), density_and_slope(before, INIT)[0]
    exec(change, cell)
    expected = np.hstack(jax.jit(jax.value_and_grad(lambda x: function(x)))(INIT))
    after = tj.Target.from_log_likelihood(function)
    np.testing.assert_allclose(np.hstack(jax.value_and_grad(after.log_density)(INIT)), expected)
    np.testing.assert_allclose(np.hstack(density_and_slope(after, INIT)), expected)
    assert before.log_density(INIT) == old[0] != expected[0]


def test_the_noise_the_prior_and_the_likelihood_are_read_anew_too():
    def densities():
        options = [{"sigma": sigma}, {"log_prior": sigma}, {"sigma": None, "likelihood": likelihood}]
        return np.array([decay_target(**each).log_density(INIT) for each in options])

    level = 1.0
    sigma, likelihood = (lambda theta: level), (lambda mean, y, theta: -level * (mean - y) ** 2)
    before = densities()
    level = 2.0
    assert (densities() != before).all()


def test_an_inner_jits_arrays_belong_to_the_model():
    for times in (TIMES, 2 * TIMES):
        target = tj.Target(
            jax.jit(lambda theta, times=times: theta[0] * jnp.exp(-theta[1] * times)), DATA, SIGMA
        )
        expected = stats.norm.logpdf(DATA, INIT[0] * np.exp(-INIT[1] * times), SIGMA).sum()
        assert target.log_density(INIT) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_corrected_derivative_rule_is_a_new_model(kind):
    for factor in (1.0, 2.0):
        square = kind(lambda x: x * x)
        if kind is jax.custom_jvp:
            square.defjvp(lambda x, change, factor=factor: (x[0] * x[0], factor * x[0] * change[0]))
        else:
            square.defvjp(lambda x: (x * x, x), lambda x, change, factor=factor: (factor * x * change,))
        np.testing.assert_allclose(jax.grad(tj.Target(square).log_density)(np.ones(2)), -factor)


def test_an_operation_that_no_jax_has_yet_is_run_and_told_apart_by_its_fields():
    scaling = jax.extend.core.Primitive("scaling")
    scaling.def_abstract_eval(lambda x, setting: x)
    lowered = jax.interpreters.mlir.lower_fun(lambda x, setting: setting.gain * x, multiple_results=False)
    jax.interpreters.mlir.register_lowering(scaling, lowered)
    jax.interpreters.batching.defvectorized(scaling)

    class Setting:
        def __init__(self, gain):
            self.gain = gain

    for gain in (1.0, 2.0):
        target = decay_target(
            lambda x, gain=gain: scaling.bind(known.decay(x), setting=Setting(gain)), bounds=None
        )
        assert target.log_density(INIT) == pytest.approx(known.decay_log_likelihood(gain * INIT[0], INIT[1]))
        assert start_of(target, INIT)[0].derivatives == "differences"


def in_numpy(theta):
    return theta[0] * np.exp(-theta[1] * TIMES)


def solved(times, theta):
    term, saved = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.SaveAt(ts=times)
    options = {"args": theta[1], "saveat": saved, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 4, 0.2, theta[0], **options).ys


def program(times):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("y", dist.Normal(jnp.exp(-rate * times), SIGMA), obs=DATA)


MAKERS = {
    "closure": lambda times: decay_target(lambda x: x[0] * jax.nn.softplus(-x[1] * times), data=times),
    "black box": lambda times: decay_target(tj.BlackBox(in_numpy, times)),
    "callback": lambda times: decay_target(
        lambda x: jax.pure_callback(lambda y: in_numpy(y), DATA, x, vmap_method="sequential")
    ),
    "solver": lambda times: decay_target(lambda x: solved(times, x), derivatives="differences"),
    "prior": lambda times: decay_target(
        bounds=None, prior=[dist.Normal(float(times[0])), stats.gamma(times[1])]
    ),
    "numpyro": lambda times: tj.Target.from_numpyro(program, times),
}


@pytest.mark.parametrize("name", MAKERS)
def test_the_same_code_with_new_arrays_shares_what_was_compiled(name):
    first, second = (start_of(MAKERS[name](times))[0] for times in (TIMES, 1.1 * TIMES))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert list(map(jax.typeof, jax.tree.leaves(first))) == list(map(jax.typeof, jax.tree.leaves(second)))


def test_callbacks_that_differ_are_told_apart():
    def boxed(gain):
        return tj.BlackBox(lambda theta: gain * in_numpy(theta), DATA)

    def called(gain):
        return lambda x: jax.pure_callback(lambda y: gain * in_numpy(y), DATA, x, vmap_method="sequential")

    for make in (boxed, called):
        for gain in (1.0, 2.0):
            expected = known.decay_log_likelihood(gain * INIT[0], INIT[1])
            assert decay_target(make(gain), bounds=None).log_density(INIT) == pytest.approx(expected)


def test_dear_work_on_constants_is_done_once_and_stays_differentiable():
    def target(matrix):
        return tj.Target(lambda theta: jnp.matmul(matrix, matrix)[:, :2] @ theta)

    matrix = np.random.default_rng(0).standard_normal((120, 120)) / 100
    assert [leaf.shape for leaf in start_of(target(matrix), INIT)[0].alpha.constants] == [(120, 120)]
    assert str(start_of(target(matrix), INIT)[0].alpha.code.jaxpr).count("dot_general") == 1
    found = jax.jit(jax.grad(lambda matrix: target(matrix).log_density(INIT)))(matrix)
    np.testing.assert_allclose(
        found, jax.jit(jax.grad(lambda m: -(((m @ m)[:, :2] @ INIT) ** 2).sum() / 2))(matrix)
    )
