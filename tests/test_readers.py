"""A chain's names, order, weights and burn-in, through every reader and back from every export."""

import dataclasses
import types

import anesthetic
import arviz
import astropy.table
import dynesty
import emcee
import getdist
import jax
import jax.numpy as jnp
import nautilus
import numpy as np
import pandas
import pytest
import xarray
from matplotlib import mathtext, pyplot
from scipy import special, stats

import tangentjax as tj
from tangentjax._readers.base import read_base
from tangentjax._target.space.layout import Layout

from . import known
from .known import KEY, decay_exact, decay_target
from .test_chains_in import DRAWS, NAMED, RATE, SIZE, TREE, from_dict, read

ODD_NAMES = [
    *("draw", "chain", "weight", "Log_Weight", "sample", "lp", "w", "theta", "first size", "first_size"),
    *("rate #1", "#", "n!", "two\nlines", "tab\t", r"$\Omega_m$", r"mass $M_\odot\!$", "a*", "b?", "a/b"),
    *("b[0]", "b[1]", "x.1", "5% & $", "\N{GREEK SMALL LETTER ALPHA}^~{", "b_dim_0", "draw_", "1", " "),
]
WEIGHT_NAMES = ["weights", "Weight", "WEIGHTS", "sample_weight", "wt"]
LOG_WEIGHT_NAMES = ["log_weight", "logwt", "log_w", "LogWeights", "ln_weight", "Log Weight"]
COUNT = 64


def total(parameters):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(parameters))


def targets(names):
    """The same parameters as an array with names, and as a dict."""
    return tj.Target(total, names=names), tj.Target(total, bounds=(dict.fromkeys(names, -9.0), 9.0))


def by_name(target, base, names, weights=None):
    layout, points, weights = read_base(target, base, weights)
    return np.asarray(points)[:, [layout.names.index(name) for name in names]], weights


def like(posterior, names, points, weights):
    layout, ends = Layout.of(points[0], names), np.full(len(names), np.inf)
    domain = dataclasses.replace(posterior._domain, lower=-ends, upper=ends, periodic=layout.periodic)
    bare = dataclasses.replace(posterior, _atlas=None, _model=None)
    return dataclasses.replace(
        bare, _flat=jnp.asarray(points), log_weights=jnp.log(weights), _layout=layout, _domain=domain
    )


def ensemble(chain, log_density=None, **options):
    sampler = emcee.EnsembleSampler(*chain.shape[1:], lambda _: 0.0, **options)
    sampler.backend.grow(len(chain), None)
    log_density = np.zeros(chain.shape[:2]) if log_density is None else log_density
    for walkers, values in zip(chain, log_density, strict=True):
        sampler.backend.save_step(emcee.State(walkers, values), np.ones(len(walkers), bool))
    return sampler


def cobaya_collection(table, sampled, temperature=1):
    """The attributes of Cobaya's `SampleCollection`."""
    kind = type("SampleCollection", (types.SimpleNamespace,), {"__module__": "cobaya.collection"})
    return kind(data=table, sampled_params=sampled, temperature=temperature)


def weighted_forms(columns, weights, rng, posterior, folder):
    names, points = list(columns), np.stack(list(columns.values()), 1)
    logs = np.log(weights)
    in_logs = rng.random() < 0.5
    extra = {rng.choice(LOG_WEIGHT_NAMES): logs - 900} if in_logs else {rng.choice(WEIGHT_NAMES): 7 * weights}
    table = {str(name): values for name, values in (columns | extra).items()}
    table = {name: table[name] for name in rng.permutation(np.array(list(table), object))}
    labelled = {"x": (("draw", "which"), points)} | {str(k): ("draw", v) for k, v in extra.items()}
    own = like(posterior, names, points, weights)
    own.save(folder / "own")
    own.to_getdist().saveAsText(str(folder / "chain"))
    return {
        "dict": table,
        "pandas": pandas.DataFrame(table),
        "pandas, weights in the index": pandas.DataFrame(table).set_index(str(*extra)),
        "records": pandas.DataFrame(table).to_records(index=False),
        "astropy": astropy.table.Table(table),
        "anesthetic": anesthetic.Samples(points, columns=names, weights=weights, labels=names),
        "xarray": xarray.Dataset(labelled, {"which": names}).transpose("which", "draw"),
        "data tree": xarray.DataTree.from_dict(
            {
                "posterior": xarray.Dataset({"x": labelled["x"]}, {"which": names}),
                "sample_stats": xarray.Dataset(labelled).drop_vars("x"),
            }
        ),
        "nautilus": (columns, logs - special.logsumexp(logs), logs),
        "own": own,
        "own file": tj.load(folder / "own"),
        "getdist": own.to_getdist(),
        "getdist file": getdist.loadMCSamples(str(folder / "chain"), no_cache=True),
    }


@pytest.mark.parametrize("seed", range(8))
def test_one_chain_through_every_reader(seed, posterior, tmp_path):
    rng = np.random.default_rng(seed)
    # The seeds share one shuffle, so that between them they use every name.
    names = [
        ODD_NAMES[i] for i in np.resize(np.random.default_rng(0).permutation(len(ODD_NAMES)), (8, 4))[seed]
    ]
    points, weights = rng.normal(size=(COUNT, 4)), rng.uniform(0.1, 1, COUNT)
    columns = dict(zip(names, points.T, strict=True)) | {"unrelated": rng.normal(size=COUNT)}
    columns = {name: columns[name] for name in rng.permutation(np.array(list(columns), object))}
    shuffled = np.stack(list(columns.values()), 1)
    equal = like(posterior, list(columns), shuffled, np.ones(COUNT))
    equal.to_arviz(KEY, COUNT).to_netcdf(tmp_path / "chain.nc")
    unweighted = {
        "emcee": ensemble(shuffled[None], parameter_names=list(columns)),
        "dict with chains": {name: values.reshape(2, -1) for name, values in columns.items()},
        "arviz": equal.to_arviz(KEY, COUNT),
        "arviz file": arviz.from_netcdf(tmp_path / "chain.nc"),
    }
    weighted = weighted_forms(columns, weights, rng, posterior, tmp_path)
    array, tree = targets(names)
    for form, base in (weighted | unweighted).items():
        # With one bound for each entry, (2, 32) could as well be two draws of a vector.
        for target in (array,) if form == "dict with chains" else (array, tree):
            found, found_weights = by_name(target, base, names)
            if form in weighted:
                np.testing.assert_allclose(found_weights, weights / weights.max(), rtol=1e-9, err_msg=form)
            else:
                assert found_weights is None, form
                found = found[np.argsort(found[:, 0])][np.argsort(np.argsort(points[:, 0]))]
            np.testing.assert_array_equal(found, points, err_msg=form)


def test_every_name_can_be_drawn(posterior, tmp_path):
    points = np.random.default_rng(0).normal(size=(2000, len(ODD_NAMES)))
    like(posterior, ODD_NAMES, points, np.ones(2000)).to_getdist().saveAsText(str(tmp_path / "chain"))
    infos = getdist.loadMCSamples(str(tmp_path / "chain")).paramNames.names
    for info in infos:
        assert mathtext.MathTextParser("path").parse(info.latexLabel()).width > 0
    assert infos[ODD_NAMES.index(r"$\Omega_m$")].label == r"\Omega_m"
    figure = like(posterior, [r"$\Omega_m$", r"$\nonsense$"], points[:, :2], np.ones(2000)).plot_corner()
    figure.canvas.draw()
    assert figure.axes[2].get_xlabel() == r"$\Omega_m$"
    pyplot.close(figure)


def test_getdist_files_keep_every_digit(posterior, tmp_path):
    like(posterior, ["t", "u"], DRAWS / 100 + 1.1e9, np.ones(200)).to_getdist().saveAsText(
        str(tmp_path / "c")
    )
    np.testing.assert_array_equal(getdist.loadMCSamples(str(tmp_path / "c")).samples, DRAWS / 100 + 1.1e9)


def assert_follows_the_posterior(points, weights, effective):
    assert decay_exact().misfit(points, weights, effective) < known.SIGMAS


def log_likelihood(theta):
    return -0.5 * (((theta[0] * np.exp(-theta[1] * known.TIMES) - known.DATA) / known.SIGMA) ** 2).sum()


def from_cube(unit):
    return known.BOUNDS[0] + unit * (known.BOUNDS[1] - known.BOUNDS[0])


def test_dynesty():
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, 2, 100, rstate=np.random.default_rng(0))
    sampler.run_nested(print_progress=False)
    expected = sampler.results.importance_weights()
    for base in (
        sampler,
        sampler.results,
        {k: sampler.results[k] for k in ("samples", "logl", "logwt", "niter")},
    ):
        points, weights = read(NAMED, base)
        np.testing.assert_allclose(weights, expected / expected.max())
        np.testing.assert_array_equal(points[expected > 0], sampler.results.samples[expected > 0])
    with pytest.raises(ValueError, match="no names"):
        read(TREE, sampler)


def test_nautilus():
    prior = nautilus.Prior()
    prior.add_parameter("rate", (0.1, 2.5))
    prior.add_parameter("size", (0.5, 4))
    sampler = nautilus.Sampler(
        prior, lambda p: log_likelihood([p["size"], p["rate"]]), n_live=200, n_networks=0, seed=0
    )
    sampler.run(n_eff=500)
    points, log_weights, log_likelihoods = sampler.posterior()
    for target, base in [
        (NAMED, sampler),
        (TREE, sampler.posterior(return_as_dict=True)),
        (decay_target(), (points[:, ::-1], log_weights, log_likelihoods)),
        (decay_target(bounds=None), (points[:, ::-1], log_weights + 3, log_likelihoods)),
    ]:
        assert_follows_the_posterior(*read(target, base), sampler.n_eff)


def test_cobaya_tables_files_and_temperatures(tmp_path):
    counts, cost = np.arange(200) % 3 + 1.0, -known.decay_log_likelihood(*DRAWS.T[..., None])
    table = pandas.DataFrame(
        {"weight": counts, "minuslogpost": cost, "size": SIZE, "rate": RATE, "chi2__a": cost}
    )
    np.savetxt(tmp_path / "chain.1.txt", table, header="   ".join(table))
    for base in (
        table,
        pandas.read_csv(tmp_path / "chain.1.txt", sep=r"\s+"),
        cobaya_collection(table, ["size", "rate"]),
    ):
        for target in (NAMED, TREE, decay_target()):
            np.testing.assert_allclose(np.column_stack(read(target, base)), np.c_[DRAWS, counts / 3])
    hot = getdist.MCSamples(
        samples=DRAWS, weights=counts, loglikes=cost, names=["size", "rate"], temperature=2
    )
    cooled = hot.copy()
    cooled.cool()
    for base in (hot, cooled, cobaya_collection(table, ["size", "rate"], 2)):
        np.testing.assert_allclose(read(NAMED, base)[1], cooled.weights / cooled.weights.max())
    with pytest.raises(TypeError, match="loadMCSamples"):
        read(NAMED, tmp_path / "chain.1.txt")


@pytest.mark.parametrize("start", [(3.8, 2.3), (2, 0.8)], ids=["far off", "a ball at the peak"])
def test_emcee_loses_its_burn_in(start):
    def log_density(x):
        inside = ((x > known.BOUNDS[0]) & (x < known.BOUNDS[1])).all(1)
        return np.where(inside, known.decay_log_likelihood(*x.T[..., None]), -np.inf)

    sampler = emcee.EnsembleSampler(100, 2, log_density, vectorize=True)
    ball = start + 1e-6 * np.random.default_rng(0).normal(size=(100, 2))
    sampler.run_mcmc(emcee.State(ball, random_state=np.random.RandomState(0).get_state()), 600)
    points, _ = read(NAMED, sampler)
    assert 100 * 200 < len(points) < 100 * 550
    # At any one step the walkers are independent draws, so the first that is kept must pass alone.
    assert_follows_the_posterior(points[:100], None, 100)
    assert decay_exact().misfit(sampler.get_chain()[0], None, 100) > known.SIGMAS
    with pytest.warns(tj.PosteriorWarning, match="drifts"):
        read(NAMED, ensemble(sampler.get_chain()[:40], sampler.get_log_prob()[:40]))


def test_emcee_names_for_vectors():
    chain = np.random.default_rng(0).normal(size=(1, 20, 3))
    sampler = ensemble(chain, parameter_names={"b": [2, 0], "a": 1})
    layout, points, _ = read_base(tj.Target(total), sampler, None)
    assert layout.names == ("a", "b[0]", "b[1]")
    np.testing.assert_array_equal(points, chain[0][:, [1, 2, 0]])


def test_numbered_axes_are_put_back_in_order():
    matrix = np.random.default_rng(0).normal(size=(1, 10, 2, 2))
    variable = from_dict({"m": matrix}).posterior["m"]
    mixed = variable.isel(m_dim_0=[1, 0]).transpose("m_dim_1", ...).stack(sample=("chain", "draw"))
    np.testing.assert_array_equal(
        read(tj.Target(total, bounds=(-9 * np.ones((2, 2)), 9)), mixed)[0], matrix.reshape(10, 4)
    )


def test_one_bound_serves_an_array():
    def line(p):
        return jnp.stack([known.TIMES, known.TIMES**2], 1) @ p["b"]

    for bounds in (({"b": 0}, {"b": 9}), (0, 9)):
        for base in (
            {"b": DRAWS},
            {"b": DRAWS.reshape(4, 50, 2)},
            pandas.DataFrame({"b[2]": RATE, "b[1]": SIZE}),
        ):
            layout, points, _ = read_base(tj.Target(line, bounds=bounds), base, None)
            assert layout.shapes == ((2,),)
            np.testing.assert_array_equal(points, DRAWS)
    either = tj.Target(total, bounds=({"b": 0}, {"b": 9}))
    for base in (from_dict({"b": DRAWS[None]}), {"b": DRAWS, "lp": SIZE}):
        assert read_base(either, base, None)[0].shapes == ((2,),)


def test_fixed_parameters_need_not_be_in_a_chain():
    names, full = ["size", "lag", "rate"], np.c_[SIZE, np.full(200, 0.1), RATE]
    ranges = [(0, 4), 0.1, stats.loguniform(0.1, 3)]
    lower, upper = [0, 0.1, 0], [4, 0.1, 3]
    tables = [
        COLUMNS,
        COLUMNS | {"lag": np.full(200, 0.1, np.float32)},
        from_dict({k: v[None] for k, v in COLUMNS.items()}),
    ]
    for options, bases in [
        (
            {"prior": dict(zip(names, ranges, strict=True))},
            [*tables, {k: v.reshape(4, 50) for k, v in COLUMNS.items()}],
        ),
        ({"bounds": [dict(zip(names, side, strict=True)) for side in (lower, upper)]}, tables),
        ({"prior": ranges, "names": names}, [*tables, DRAWS, full]),
        ({"bounds": (lower, upper), "names": names}, [*tables, DRAWS, full]),
    ]:
        for base in bases:
            np.testing.assert_array_equal(by_name(tj.Target(total, **options), base, names)[0], full)


def test_a_prior_settles_the_shapes():
    vector, scalar = (tj.Target(total, prior={"b": (0, high)}) for high in (np.full(2, 9.0), 9.0))
    assert read_base(vector, {"b": DRAWS}, None)[1].shape == (200, 2)
    assert read_base(scalar, {"b": DRAWS}, None)[1].shape == (400, 1)
    with pytest.raises(ValueError, match=r"draws of shape \(2,\) for a parameter of shape \(\)"):
        read_base(scalar, from_dict({"b": DRAWS[None]}), None)


def test_entries_that_only_the_noise_reads_are_kept():
    table = pandas.DataFrame(COLUMNS | {"unrelated": SIZE})
    for noise in ({"cov": lambda p: p["rate"] * jnp.eye(1)}, {"likelihood": lambda x, y, p: x * p["rate"]}):
        target = tj.Target(lambda p: p["size"][None], np.zeros(1), **noise)
        assert read_base(target, table, None)[0].names == ("rate", "size")


def test_a_parameter_called_weight_is_no_weight():
    target = tj.Target(lambda p: p["weight"] * p["rate"])
    for table in (dict, pandas.DataFrame):
        layout, _, weights = read_base(target, table({"weight": SIZE, "rate": RATE, "lp": SIZE}), None)
        assert layout.names == ("rate", "weight") and weights is None
    assert read(decay_target(), {"weights": DRAWS})[1] is None
    points, weights = read(decay_target(bounds=None), pandas.DataFrame(COLUMNS | {"w": SIZE / SIZE.sum()}))
    np.testing.assert_allclose(np.c_[points, weights], np.c_[DRAWS, SIZE / SIZE.max()])


def test_points_without_weight_may_be_undefined_and_a_traced_chain_is_read():
    points, logs = np.r_[[[np.nan, 0]], DRAWS[1:]], np.r_[-np.inf, np.zeros(199)]
    table = {"size": points[:, 0], "rate": points[:, 1], "logwt": logs}
    for found, weights in (read(NAMED, table), jax.jit(lambda table: read(NAMED, table))(table)):
        np.testing.assert_array_equal(found, DRAWS[np.r_[1, 1:200]])
        np.testing.assert_array_equal(weights, np.exp(logs))


COLUMNS = {"size": SIZE, "rate": RATE}
TWICE = {name: (("draw", "which"), DRAWS + shift) for shift, name in enumerate(("raw", "scaled"))}
REFUSALS = {
    r"lacks the target's `names` \['rate'\]": (NAMED, {"size": SIZE, "curve": DRAWS}),
    r"lacks the target's `names` \['size', 'rate'\]": (NAMED, {"a": SIZE, "b": RATE, "curve": DRAWS}),
    r"places \['a', 'b'\]": (NAMED, xarray.DataArray(DRAWS, {"which": ["a", "b"]}, ("draw", "which"))),
    r"\['a', 'b'\].*`names`": (NAMED, ensemble(DRAWS[None], parameter_names=["a", "b"])),
    "Pass that array alone": (decay_target(), from_dict({"a": SIZE[None], "curve": DRAWS[None]})),
    "are one array": (decay_target(), pandas.DataFrame({"lp__": RATE, "size": SIZE, "a": SIZE, "b": SIZE})),
    r"lacks the parameters \['b'\]": (tj.Target(total, bounds=({"b": 0}, 9)), {"b[0]": SIZE, "b[2]": RATE}),
    "two ways.*'raw'.*'scaled'": (NAMED, xarray.Dataset(TWICE, {"which": ["size", "rate"]})),
    "two ways.*stored order.*sortby": (NAMED, xarray.DataArray(DRAWS, {"k": [1, 0]}, ("draw", "k"))),
    "two ways.*'size'.*another": (NAMED, pandas.DataFrame(np.c_[DRAWS, RATE], columns=[*COLUMNS, "size"])),
    "two ways.*'log_w'.*'weight'": (NAMED, COLUMNS | {"weight": SIZE, "log_w": SIZE}),
    "two ways: weighted by 'w'": (NAMED, COLUMNS | {"w": SIZE}),
    r"two ways: as 200 draws.*\(2,\).*200 x 2 draws": (tj.Target(total, bounds=({"b": 0}, 9)), {"b": DRAWS}),
    "two ways: as nautilus.*tuple": (tj.Target(total), (DRAWS, -SIZE, RATE)),
    "'Weights' of `base`.*not negative": (NAMED, COLUMNS | {"Weights": -SIZE}),
    "'weight' of `base`.*199 entries": (NAMED, COLUMNS | {"weight": SIZE[1:]}),
    "different numbers of draws": (TREE, {"size": SIZE, "rate": RATE[1:]}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        read_base(*REFUSALS[message], None)
