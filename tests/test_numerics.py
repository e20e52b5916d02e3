"""The small routines that stand in for slower or less safe library calls, against those calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core import factoring, lookup, selecting
from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import gram_matrix, short_sum


def smallest(values, count):
    blocks = jnp.reshape(values, (-1, 8))
    return lookup.smallest(lambda block: blocks[block], len(blocks), len(values), count)[0]


@pytest.mark.parametrize("length", [8, 600, 1032])
def test_the_smallest_are_found_to_the_bits_that_the_index_leaves(length):
    values = np.exp(5 * np.random.default_rng(0).standard_normal((50, length)))
    found = np.asarray(jax.vmap(lambda row: smallest(row, 4))(values))
    np.testing.assert_allclose(np.take_along_axis(values, found, 1), np.sort(values)[:, :4], rtol=2.0**-12)


def test_ties_zeros_and_infinities_still_give_distinct_indices():
    assert smallest(jnp.array([jnp.inf, 0, -1e-17, jnp.inf, 0, *[jnp.inf] * 3]), 5).tolist() == [
        1,
        2,
        4,
        0,
        3,
    ]


@pytest.mark.parametrize("count", [1, 40, 150, 200])
def test_a_systematic_sample_has_its_size_and_its_inclusion_probabilities(count):
    sizes = np.exp(3 * np.random.default_rng(0).standard_normal(200)) * (np.arange(200) % 4 > 0)
    inclusion = selecting.inclusion_probabilities(jnp.asarray(sizes), count)
    taken = jax.vmap(selecting.systematic, (None, 0))(inclusion, (np.arange(1000) + 0.5) / 1000)
    assert (taken.sum(1) == min(count, 150)).all()
    np.testing.assert_allclose(taken.mean(0), inclusion, atol=1.01e-3)


@pytest.mark.parametrize("count", [0, 7, 300])
@pytest.mark.parametrize("used", [1, 40], ids=["one chart", "all charts"])
def test_tiles_visit_each_entry_with_its_own_chart(count, used):
    charts = np.random.default_rng(0).integers(40 - used, 40, (300, 3), np.int32)
    found = lookup.map_grouped(lambda chart, row: chart + 100.0 * row, charts, 40, count, 2000, Batcher())
    np.testing.assert_array_equal(found[:count], (charts + 100 * np.arange(300)[:, None])[:count])


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_solving_and_its_derivatives_in_a_batch(axes):
    rng = np.random.default_rng(0)
    stacks = np.tril(rng.standard_normal((5, 3, 3))) + 4 * np.eye(3), rng.standard_normal((5, 3))
    arguments = [stack[0] if axis is None else stack for stack, axis in zip(stacks, axes, strict=True)]

    for transform in (lambda f: f, jax.jacfwd, jax.jacrev):
        ours, theirs = (
            jax.vmap(transform(f), axes)(*arguments) for f in (factoring.solve_lower, jnp.linalg.solve)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_log_determinant_and_its_gradient_with_badly_scaled_rows():
    matrix = np.random.default_rng(0).standard_normal((4, 4)) * np.array([1e-12, 1, 1e9, 3])[:, None]
    value, gradient = jax.value_and_grad(factoring.log_abs_determinant)(matrix)
    np.testing.assert_allclose(value, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(gradient, np.linalg.inv(matrix).T)


@pytest.mark.parametrize("length", [3, 4 * 4096, 5 * 4096 + 7])
def test_a_gram_matrix_in_pieces(length):
    rng = np.random.default_rng(0)
    rows, signs = rng.standard_normal((3, length)), rng.choice([-1.0, 1.0], length)
    np.testing.assert_allclose(gram_matrix(rows), rows @ rows.T, atol=1e-9)
    np.testing.assert_allclose(gram_matrix(rows, signs), rows * signs @ rows.T, atol=1e-9)


def test_the_density_can_be_differentiated_with_respect_to_a_covariance():
    cov, residual = np.eye(2) + 0.3, np.array([0.5, -1.0])

    def log_density(scale):
        prior = tj.GaussianPrior(0, cov=scale * cov)
        return tj.Target(lambda x: x, cov=scale * cov, log_prior=prior).log_density(residual)

    np.testing.assert_allclose(jax.grad(log_density)(1.0), residual @ np.linalg.solve(cov, residual) - 2)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_long_running_sum_in_float32_is_exact_to_rounding_and_stands_still_at_zeros(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    values = np.random.default_rng(0).uniform(-1, 1, 10**6).clip(0).astype(np.float32)
    sums = np.asarray(selecting.running_sum(values))
    roundings = 2 if backend == "cpu" else np.log2(len(values))  # compensated, or in a tree
    np.testing.assert_allclose(
        sums, np.cumsum(values, dtype=float), rtol=roundings * np.finfo(np.float32).eps
    )
    steps = np.diff(sums)
    assert steps.min() == 0 == steps[values[1:] == 0].max()


def test_a_tall_matrix_is_shortened_without_a_change_in_its_gram_matrix():
    rows = np.random.default_rng(0).standard_normal((5001, 7)) * 10.0 ** np.arange(7)
    short = factoring.shortened(jnp.asarray(rows))
    assert len(short) < 50
    np.testing.assert_allclose(short.T @ short, rows.T @ rows, rtol=1e-9)


@pytest.mark.parametrize("length", [1001, 200_003])
def test_qr_in_pieces_is_a_qr_even_of_a_singular_matrix(length):
    rows = np.random.default_rng(0).standard_normal((length, 8)) * 10.0 ** np.arange(8)
    rows[:, 2], rows[:, 5] = 0, rows[:, 1]
    frame, root = map(np.asarray, factoring.qr(jnp.asarray(rows)))
    np.testing.assert_allclose(frame.T @ frame, np.eye(8), atol=1e-12)
    assert (np.abs(frame @ np.triu(root) - rows).max(0) <= 1e-12 * np.linalg.norm(rows, axis=0)).all()


@pytest.mark.parametrize("shape", [(3, 0), (3, 1), (5, 4, 16), (2, 64), (65, 2)])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_short_sum_is_a_sum_with_its_derivatives(shape, axis):
    terms = jnp.asarray(np.random.default_rng(0).standard_normal(shape))
    np.testing.assert_allclose(short_sum(terms, axis), np.sum(terms, axis), atol=1e-13)

    def curvature(total):
        return jax.hessian(lambda scale: jnp.sin(total(jnp.cos(scale * terms), axis)).sum())(0.7)

    np.testing.assert_allclose(curvature(short_sum), curvature(jnp.sum), rtol=1e-10)


def test_a_short_sum_keeps_infinities_and_nan():
    terms = jnp.array([[1, -jnp.inf], [jnp.inf, 1], [jnp.inf, -jnp.inf], [jnp.nan, 0]])
    np.testing.assert_array_equal(jax.jit(short_sum)(terms), [-np.inf, np.inf, np.nan, np.nan])
