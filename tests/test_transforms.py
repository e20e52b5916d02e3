"""Behaviour inside the user's own JAX code, in either precision, and on other hardware."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core.stages import side_by_side, stage

from . import known
from .known import DATA, INIT, KEY, METHODS, NUM_SAMPLES, TIMES, decay_exact, decay_target, sample, upsample


def assert_close(first, second):
    np.testing.assert_allclose(first.samples, second.samples, rtol=1e-6)
    np.testing.assert_allclose(first.weights, second.weights, rtol=1e-5, atol=1e-12)


@METHODS
@pytest.mark.slow
def test_under_jit_and_vmap_the_same_key_gives_the_same_result(method):
    def run(key, data):
        return tj.sample(key, decay_target(data=data), INIT, NUM_SAMPLES, method=method)

    keys, data = jax.random.split(KEY), np.stack([DATA, 1.1 * DATA])
    batch = jax.jit(jax.vmap(run))(keys, data)
    assert batch.diagnostics.ok.all()
    assert jax.vmap(lambda posterior: posterior.mean())(batch).shape == (2, 2)
    for index in range(2):
        assert_close(jax.tree.map(lambda x, index=index: x[index], batch), run(keys[index], data[index]))
    np.testing.assert_array_equal(run(keys[0], DATA).samples, run(keys[0], DATA).samples)
    assert not np.allclose(run(keys[0], DATA).samples, run(keys[1], DATA).samples)


def test_every_call_traces_inside_scan_with_a_model_that_closes_over_tracers():
    def step(scale, key):
        target = decay_target(lambda theta: scale * known.decay(theta))
        result = tj.upsample(key, target, tj.run_chain(key, target, INIT), 1000)
        return scale, result.draw(key, 500).interval()

    assert jax.eval_shape(lambda: jax.lax.scan(step, 1.0, jax.random.split(KEY, 3)))[1][0].shape == (3, 2)


@pytest.mark.slow
def test_a_jitted_function_may_close_over_a_posterior_and_over_arrays_as_options(posterior):
    probability, epsilon = jnp.asarray(0.8), jnp.asarray(0.1)

    def use(key):
        assert tj.Projection(epsilon).epsilon == 0.1
        levels = posterior.contour_levels([0, 1], bins=8)
        return posterior.draw(key, 500).interval(probability), posterior.histogram(0, 8), levels

    for traced, plain in zip(*map(jax.tree.leaves, (jax.jit(use)(KEY), use(KEY))), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-6)


def test_the_model_is_traced_once_for_a_target_and_new_arrays_compile_nothing(caplog):
    traces = []

    def alpha(times, theta):
        traces.append(theta)
        return theta[0] * jnp.exp(-theta[1] * times)

    sample(decay_target(jax.tree_util.Partial(alpha, TIMES)))
    with jax.log_compiles():
        other = sample(decay_target(jax.tree_util.Partial(alpha, 2 * TIMES), data=DATA + 0.01, sigma=0.21))
    assert len(traces) == 2
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]
    assert other.mean()[1] < 0.6 * decay_exact().mean[1]


@pytest.mark.parametrize("double", [False, True])
def test_tasks_side_by_side_keep_their_order_and_the_precision_of_the_caller(double):
    third = stage(lambda task, shared: (task + shared) / jnp.asarray(3.0, float))
    with jax.enable_x64(double):
        tasks, shared = [jnp.float32(1), jnp.float32(4)], jnp.float32(1)
        plain = side_by_side(third, tasks, shared)
        traced = jax.jit(lambda: side_by_side(third, tasks, shared))()
    kind = np.float64 if double else np.float32
    for results in (plain, traced):
        assert [each.dtype for each in results] == [kind, kind]
        np.testing.assert_allclose(np.array(results), [2 / 3, 5 / 3], rtol=2 * np.finfo(kind).eps)


@METHODS
def test_it_lowers_for_cuda_without_callbacks_and_with_full_precision(method, monkeypatch):
    # With shapes that no other test has, so that no trace made for the CPU is used again.
    target = tj.Target(lambda x: jnp.sin(x[:, None] * TIMES).sum(0), DATA, bounds=(0, 2))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    run = jax.jit(lambda key, target: tj.sample(key, target, np.ones(11), method=method).log_weights)
    text = jax.export.export(run, platforms=["cuda"])(KEY, target).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


@METHODS
def test_lapack_never_gets_a_batch_which_could_hang_a_small_cpu(method):
    def run(key, cov):
        prior = tj.GaussianPrior(INIT, cov=cov[:2, :2])
        target = decay_target(sigma=None, cov=cov, log_prior=prior)
        return tj.sample(key, target, INIT, method=method)

    text = jax.jit(jax.vmap(run)).lower(jax.random.split(KEY, 3), np.stack([np.eye(8)] * 3)).as_text()
    matrices = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]*)[a-z]", text)
    assert matrices
    assert all(shape.count("x") == 2 for shape in matrices)


@pytest.mark.slow
def test_a_small_memory_budget_changes_nothing():
    times = np.linspace(0.25, 3, 4000)
    target = tj.Target(
        lambda x: (x[0] * jnp.exp(-x[1] * times[:, None] * np.ones(12))).mean(1),
        2 * np.exp(-0.8 * times),
        4.5,
        bounds=known.BOUNDS,
    )
    base = decay_exact().draws()
    assert_close(upsample(target, base, memory=3.5e6), upsample(target, base))
