"""Chains as the neighbouring libraries give them."""

import arviz
import blackjax
import emcee
import getdist
import jax
import numpy as np
import numpyro
import pandas
import pytest
from numpyro import distributions

import tangentjax as tj
from tangentjax._readers.base import read_base

from . import known
from .known import KEY, METHODS, decay_exact, decay_target, upsample
from .test_models import by_name

DRAWS = decay_exact().draws()
SIZE, RATE = DRAWS.T
NAMED = decay_target(names=["size", "rate"])
TREE = decay_target(by_name, bounds=({"size": 0.5, "rate": 0.1}, {"size": 4, "rate": 2.5}))
UNBOUNDED_TREE = decay_target(by_name, bounds=None)


def from_dict(variables):
    return (
        arviz.from_dict(posterior=variables)
        if arviz.__version__[0] == "0"
        else arviz.from_dict({"posterior": variables})
    )


def read(target, base):
    layout, points, weights = read_base(target, base, None)
    return (points[:, ::-1] if layout.paths == ("rate", "size") else points), weights


@pytest.mark.parametrize(
    "target", [NAMED, TREE, UNBOUNDED_TREE], ids=["names", "tree", "tree without bounds"]
)
@pytest.mark.parametrize("source", ["dict", "dict with chains", "pandas", "arviz", "getdist"])
def test_columns_are_found_by_name_and_extra_ones_ignored(target, source):
    columns = {"lp": -SIZE, "rate": RATE, "size": SIZE}
    chains = {name: column.reshape(4, 50) for name, column in columns.items()}
    base = {
        "dict": lambda: columns,
        "dict with chains": lambda: chains,
        "pandas": lambda: pandas.DataFrame(columns | {"note": "text"}),
        "arviz": lambda: from_dict(chains),
        "getdist": lambda: getdist.MCSamples(samples=np.stack([*columns.values()], 1), names=list(columns)),
    }[source]()
    np.testing.assert_array_equal(read(target, base)[0], DRAWS)


@pytest.mark.parametrize("bounds", [known.BOUNDS, None], ids=["bounds", "no bounds"])
def test_one_array_of_parameters(bounds):
    stan = pandas.DataFrame({"b.2": RATE, "b.1": SIZE})
    bases = [
        DRAWS.tolist(),
        list(DRAWS),
        DRAWS.reshape(4, 50, 2),
        {"b": DRAWS},
        pandas.DataFrame(DRAWS),
        stan,
    ]
    for base in [*bases, from_dict({"b": DRAWS.reshape(4, 50, 2)})]:
        np.testing.assert_array_equal(read(decay_target(bounds=bounds), base)[0], DRAWS)


def test_columns_without_names_are_never_matched_to_a_tree_by_order():
    with pytest.raises(ValueError, match="no names"):
        read(TREE, DRAWS)
    with pytest.raises(ValueError, match="`names`"):
        read(decay_target(), {"size": SIZE, "rate": RATE})


def test_blackjax_takes_the_log_density_and_its_output_is_a_base():
    nuts = blackjax.nuts(TREE.log_density, 0.05, np.ones(2))
    start = nuts.init({"size": 2.0, "rate": 0.8})
    output = blackjax.util.run_inference_algorithm(KEY, nuts, 400, initial_state=start)
    states = output[1][0]
    for base in (output, output[1], states):
        np.testing.assert_array_equal(read(TREE, base)[0][:, 0], states.position["size"])
    result = upsample(TREE, output)
    decay_exact().check(result, np.stack([result.samples["size"], result.samples["rate"]], 1))


def test_numpyro():
    def model():
        theta = [
            numpyro.sample(n, distributions.Uniform(*ends))
            for n, *ends in zip(("size", "rate"), *known.BOUNDS, strict=True)
        ]
        curve = numpyro.deterministic("curve", known.decay(theta))
        numpyro.sample("data", distributions.Normal(curve, known.SIGMA), obs=known.DATA)

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(KEY)
    np.testing.assert_array_equal(read(TREE, mcmc.get_samples(group_by_chain=True))[0], read(TREE, mcmc)[0])
    decay_exact().check(upsample(NAMED, mcmc))


def test_emcee():
    log_density = jax.jit(jax.vmap(NAMED.log_density))
    sampler = emcee.EnsembleSampler(20, 2, lambda x: np.asarray(log_density(x)), vectorize=True)
    sampler.run_mcmc(emcee.State(DRAWS[:20], random_state=np.random.RandomState(0).get_state()), 20)
    np.testing.assert_array_equal(read(NAMED, sampler)[0], sampler.get_chain(flat=True))
    decay_exact().check(upsample(NAMED, sampler))


@METHODS
def test_a_weighted_chain(method):
    broad = known.Exact(lambda *theta: known.decay_log_likelihood(*theta) / 2).draws(4000)
    weights = np.exp(known.decay_log_likelihood(*broad.T[..., None]) / 2)
    chain = getdist.MCSamples(samples=broad, weights=weights, names=["size", "rate"])
    table = pandas.DataFrame({"weight": weights, "size": broad[:, 0], "rate": broad[:, 1]})
    np.testing.assert_allclose(read(NAMED, table)[1], read(NAMED, chain)[1])
    result = upsample(NAMED, chain, method=method)
    decay_exact().check(result, num_base=weights.sum() ** 2 / (weights**2).sum())
    np.testing.assert_array_equal(
        upsample(NAMED, broad, method=method, weights=weights).samples, result.samples
    )


@METHODS
def test_a_million_draws_are_thinned(method, posterior):
    result = upsample(decay_target(), decay_exact().draws(1_000_000), method=method)
    decay_exact().check(result, num_base=10_000)
    # The atlas spends about what it does on 200 draws.
    most = 2 * posterior.diagnostics.jacobian_calls if isinstance(method, tj.Atlas) else 10_000
    assert result.diagnostics.jacobian_calls <= most


def test_unconstrained_coordinates_get_a_warning():
    with pytest.warns(tj.PosteriorWarning, match="unconstrained"):
        upsample(decay_target(bounds=([-5, -5], [5, 5])), np.log(DRAWS))
