"""The small routines that stand in for slower or less safe library calls, against those calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._atlas import lookup
from tangentjax._core import factoring
from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import gram_matrix


@pytest.mark.parametrize("length", [4, 8, 600, 1025])
def test_the_smallest_are_found_to_the_bits_that_the_index_leaves(length):
    values = np.exp(5 * np.random.default_rng(0).standard_normal((50, length)))
    found = np.asarray(jax.vmap(lambda row: lookup.smallest(row, 4))(values))
    np.testing.assert_allclose(np.take_along_axis(values, found, 1), np.sort(values)[:, :4], rtol=2.0**-12)


def test_ties_zeros_and_infinities_still_give_distinct_indices():
    assert lookup.smallest(jnp.array([jnp.inf, 0, -1e-17, jnp.inf, 0]), 5).tolist() == [1, 2, 4, 0, 3]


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
