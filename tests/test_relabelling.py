"""Like components whose priors differ, but overlap enough for them to exchange their labels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._api.calls import _prepare
from tangentjax._core.batching import Batcher
from tangentjax._geometry.exchanges import exchanges_among
from tangentjax._search.starts.relabelling import Labels, relabelled

from .known import KEY, NUM_SAMPLES, SIGMAS, check_evidence


def unnamed(size):
    return [f"theta[{index}]" for index in range(size)]


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (["a1", "a2", "f1", "f2", "noise", "phi1", "phi2"], [(0, 1), (2, 3), (5, 6)]),
        (["K_b", "K_c", "jitter", "log_P_b", "log_P_c"], [(0, 1), (3, 4)]),
        (["Kb", "Kc", "jitter", "Pb", "Pc"], [(0, 1), (3, 4)]),
        (["fast.rate", "fast.log_size", "offset", "slow.rate", "slow.log_size"], [(0, 3), (1, 4)]),
        (unnamed(14), [(6, 9), (7, 10), (8, 11)]),
        (unnamed(25), [(3, 8), (11, 16), (19, 24)]),
    ],
    ids=["digits", "words", "last letters", "branches", "blocks", "strides"],
)
def test_the_exchange_is_listed(names, pairs):
    source, (first, second) = np.arange(len(names)), np.transpose(pairs)
    source[first], source[second] = second, first
    listed = exchanges_among(tuple(names))
    assert (listed == source).all(1).sum() == 1
    assert (np.sort(listed) == np.arange(len(names))).all()


def images_of(model, flat):
    origins = model.coordinates.from_user(jnp.array(flat))[None]
    images, count = relabelled(Labels.of(model), origins, jnp.array([True]), 16)
    return np.asarray(jax.vmap(model.coordinates.to_free)(images[:count]))


@pytest.mark.parametrize(("second", "image"), [(0.9, [0.9]), (1.05, [0.999]), (1.5, [])])
def test_an_image_is_moved_within_the_bounds_if_it_is_near_them(second, image):
    prior = {"a1": (10, 20), "a2": (10, 30), "fixed": 3.0, "x1": (0, 1), "x2": (0.5, 2)}
    target = tj.Target.from_log_likelihood(lambda p: p["a1"] * p["x1"] + p["a2"] * p["x2"], prior=prior)
    images = images_of(_prepare(target, None, Batcher())[0], [12, 15, 3, 0.7, second])
    whole = images[np.isclose(images[:, 0], 15) & np.isclose(images[:, 4], 0.7)]
    np.testing.assert_allclose(whole, np.reshape([[15, 12, 3, x, 0.7] for x in image], (-1, 5)))


def test_a_programs_labels_are_exchanged_without_a_call_of_its_model():
    numpyro = pytest.importorskip("numpyro")
    calls = []

    def program():
        size = numpyro.sample("size", numpyro.distributions.LogNormal(jnp.array([0.0, 1.0]), 1))
        time = numpyro.sample("time", numpyro.distributions.Normal(jnp.array([2.0, 3.0]), 2))
        counted = tj.BlackBox(lambda x: calls.append(1) or x.sum(), np.zeros(()))
        mean = numpyro.deterministic("mean", counted(size * time))
        numpyro.sample("y", numpyro.distributions.Normal(mean, 1), obs=1.0)

    model = _prepare(tj.Target.from_numpyro(program), None, Batcher())[0]
    calls.clear()
    assert np.isclose(images_of(model, [0, 1, 2, 3, 4.0])[:, 1:], [2, 1, 4, 3]).all(1).any()
    assert not calls


def test_a_copy_that_no_slope_leads_to_gets_its_share():
    prior = {"a1": (0, 3), "a2": (0.5, 5), "noise": (0, 1), "x1": (0, 4), "x2": (1, 7)}
    peak, width = np.array([1.0, 2.0, 0.5, 1.5, 3.0]), 0.01

    def log_likelihood(p):
        offsets = jnp.stack(jax.tree.leaves(p)) - np.stack([peak, peak[[1, 0, 2, 4, 3]]])
        return jnp.logaddexp(jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(offsets, 0, width).sum(1)), -30)

    target = tj.Target.from_log_likelihood(log_likelihood, prior=prior)
    result = tj.sample(KEY, target, dict(zip(prior, peak, strict=True)), NUM_SAMPLES)
    exchanged = result.weights @ (result.samples["x1"] > result.samples["x2"])
    assert abs(exchanged - 0.5) < SIGMAS * 0.5 / np.sqrt(result.diagnostics.ess)
    check_evidence(result, np.log(2 / np.ptp(list(prior.values()), axis=1).prod()))


def test_models_with_the_same_parameters_have_the_same_labels():
    prior = {"a1": (0, 3), "a2": (0.5, 5), "x1": (0, 4), "x2": (1, 7)}
    targets = (
        tj.Target.from_log_likelihood(lambda p, f=f: f(p["a1"]), prior=prior) for f in (jnp.sin, jnp.cos)
    )
    first, second = (jax.tree.structure(Labels.of(_prepare(each, None, Batcher())[0])) for each in targets)
    assert first == second
