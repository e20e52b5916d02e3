"""Several data sets in one target."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import stats

import tangentjax as tj
from tangentjax._api.head_start import head_start
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.target import bind, start_of

from . import known
from .known import DATA, KEY, NUM_SAMPLES, SIGMA, TIMES

PLACES = np.linspace(0, 2, 12)
COV = 0.01 * (np.eye(12) + 0.5 * np.exp(-np.abs(PLACES[:, None] - PLACES)))
HEIGHTS = np.random.default_rng(1).multivariate_normal(-0.8 * PLACES, COV)
COUNTS = np.array([2, 0, 1, 3, 0, 1, 0, 0])
RATE, SIZE = (0.1, 2.5), (0.5, 4.0)
BOX = np.array([RATE, SIZE]).T


def decay(p):
    return p["size"] * jnp.exp(-p["rate"] * TIMES)


def line(p):
    assert set(p) == {"rate"}
    return -p["rate"] * PLACES


def decay_part(rate=RATE, **options):
    return tj.Target(decay, **{"data": DATA, "sigma": SIGMA, "prior": {"size": SIZE, "rate": rate}} | options)


def line_part(rate=RATE, **options):
    return tj.Target(line, HEIGHTS, cov=COV, prior={"rate": rate}, **options)


def log_line(rate):
    return stats.multivariate_normal.logpdf(HEIGHTS + rate * PLACES, cov=COV)


def exact():
    return known.Exact(lambda rate, size: known.decay_log_likelihood(size, rate) + log_line(rate), BOX)


def columns(fit):
    return np.stack([fit.samples["rate"], fit.samples["size"]], 1)


@pytest.fixture(scope="module")
def both():
    return tj.Target.joint({"line": line_part(), "decay": decay_part()})


@pytest.fixture(scope="module")
def fit(both):
    return tj.sample(KEY, both, num_samples=NUM_SAMPLES)


def test_it_has_the_posterior_and_the_evidence_of_the_same_model_written_as_one(fit):
    exact().check(fit, columns(fit))
    known.check_evidence(fit, exact().log_evidence)
    cov = np.block([[SIGMA**2 * np.eye(8), np.zeros((8, 12))], [np.zeros((12, 8)), COV]])
    whole = tj.Target(
        lambda p: jnp.concatenate([decay(p), -p["rate"] * PLACES]),
        np.r_[DATA, HEIGHTS],
        cov=cov,
        prior={"size": SIZE, "rate": RATE},
    )
    one = tj.sample(KEY, whole, num_samples=NUM_SAMPLES)
    comparison = tj.compare({"joint": fit, "one": one})
    assert -min(comparison.log_bayes_factors.values()) < known.SIGMAS * max(
        comparison.log_bayes_factor_errors.values()
    )
    best = fit.best_fit()
    assert (best.chi_squared, best.dof) == (pytest.approx(one.best_fit().chi_squared), 18)
    assert best.parts["decay"] == pytest.approx((((decay(best.parameters) - DATA) / SIGMA) ** 2).sum())


def test_each_part_is_predicted_plotted_exported_and_saved(fit, both, tmp_path):
    np.testing.assert_allclose(fit.predict(KEY)["decay"], jax.vmap(decay)(fit.resample(KEY, 200)))
    axes = fit.plot_fit({"line": PLACES, "decay": TIMES}).axes
    assert [axis.get_title() for axis in axes[::2]] == ["decay", "line"]
    assert [axis.get_ylabel() for axis in axes[1::2]] == ["residual / sigma", "whitened\nresidual"]
    np.testing.assert_array_equal(axes[3].lines[1].get_xdata(), PLACES)
    pyplot.close("all")
    together, apart = (fit.to_arviz(num_samples=50, merge=merge) for merge in (True, False))
    np.testing.assert_array_equal(together.observed_data["line"], HEIGHTS)
    np.testing.assert_array_equal(together.log_likelihood["data"][..., 8:], apart.log_likelihood["line"])
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        tj.load(tmp_path / "fit", both).predict(KEY)["line"], fit.predict(KEY)["line"]
    )


def test_a_fit_of_one_part_is_a_base_for_the_whole(both):
    alone = tj.sample(KEY, line_part(), num_samples=NUM_SAMPLES)
    fit = tj.upsample(KEY, both, alone, NUM_SAMPLES)
    exact().check(fit, columns(fit))
    known.check_evidence(fit, exact().log_evidence)
    model, start = start_of(head_start(both, alone, None))
    assert abs(model.coordinates.to_user(start)[0] - alone.mean()["rate"]) < 4 * alone.std()["rate"]
    assert np.isnan(model.prior.draws[:, 1]).all()
    assert head_start(both, {"rate": np.full(5, 0.8)}, None) is not None
    assert head_start(both, fit, None) is None
    assert head_start(both, fit.derive(lambda p: p | {"size": 2.0}), None) is not None  # as if it were fixed
    with pytest.raises(ValueError, match=r"lacks the parameters \['rate'\]"):
        tj.upsample(KEY, both, {"size": np.full(5, 2.0)})
    with pytest.raises(ValueError, match="they have 20 and 12 data points"):
        tj.compare({"both": fit, "line": alone})


def test_parts_keep_their_own_likelihoods_masks_and_nuisance_parameters():
    point, gaps = {"rate": 0.7, "size": 1.8, "noise": {"level": 0.3}}, np.arange(8) == 2
    mean = np.asarray(decay(point))
    noisy = {"size": SIZE, "rate": RATE, "noise": {"level": stats.lognorm(1)}}
    parts = {
        "counts": (
            decay_part(data=COUNTS, sigma=None, likelihood=tj.Poisson()),
            stats.poisson.logpmf(COUNTS, mean),
        ),
        "noisy": (
            decay_part(
                data=np.where(gaps, np.nan, DATA),
                sigma=lambda p: p["noise"]["level"],
                prior=noisy,
                exclude=gaps,
            ),
            stats.norm.logpdf(DATA, mean, 0.3)[~gaps],
        ),
        "own": (decay_part(sigma=None, likelihood=lambda x, y, _: -jnp.abs(x - y)), -np.abs(mean - DATA)),
        "bare": (
            tj.Target.from_log_likelihood(lambda p: -(p["rate"] ** 2), prior={"rate": RATE}),
            np.array(-0.49),
        ),
    }
    log_prior = stats.lognorm(1).logpdf(0.3) - np.log(np.ptp(BOX, axis=0)).sum()
    for count in (2, 3, 4):
        names = list(parts)[:count]
        inner = tj.Target.joint({name: parts[name][0] for name in names[1:]})
        target = tj.Target.joint({"counts": parts["counts"][0], "rest": inner})
        expected = log_prior + sum(parts[name][1].sum() for name in names)
        np.testing.assert_allclose(target.log_density(point), expected)
        assert np.isfinite(jax.tree.leaves(jax.grad(target.log_density)(point))).all()
        assert isinstance(bind(target, None).likelihood, LeastSquares) == (count == 2)


def test_a_foreign_part_is_not_called_for_another_parts_parameters():
    calls = []

    def foreign(p):
        calls.append(float(p["rate"]))
        return -p["rate"] * PLACES

    slow = tj.Target(tj.BlackBox(foreign, HEIGHTS), HEIGHTS, cov=COV, prior={"rate": RATE})
    target = tj.Target.joint({"line": slow, "decay": decay_part()})
    points = {"rate": np.array([0.7, 0.7, 0.8, 0.7]), "size": np.arange(1.0, 5)}
    values = jax.vmap(target.log_density)(points)
    assert calls == [0.7, 0.8]
    rate, size = (x[:, None] for x in points.values())
    expected = known.decay_log_likelihood(size, rate) + log_line(rate) - np.log(np.ptp(BOX, axis=0)).sum()
    np.testing.assert_allclose(values, expected)


def test_data_can_be_traced():
    def log_density(data):
        return tj.Target.joint({"line": line_part(), "decay": decay_part(data=data)}).log_density(point)

    point = {"rate": 0.7, "size": 1.8}
    np.testing.assert_allclose(jax.jit(jax.grad(log_density))(DATA), (decay(point) - DATA) / SIGMA**2)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (RATE, stats.uniform(0.1, 2.4), None),
        (dist.Uniform(*RATE), RATE, None),
        (stats.lognorm(0.5), dist.LogNormal(0, 0.5), None),
        (0.8, 0.8, None),
        (RATE, (0.1, 3), r"ranges, \(0.1, 2.5\) and \(0.1, 3\)"),
        (RATE, 0.8, "ranges, .* and fixed at 0.8"),
        (RATE, stats.loguniform(*RATE), "densities"),
        (stats.norm(1, 0.2), stats.norm(1, 0.21), "densities"),
        (RATE, (np.zeros(12), 1), "shapes"),
    ],
)
def test_shared_priors_must_agree_however_they_are_written(first, second, cause):
    parts = {"decay": decay_part(first), "line": line_part(second)}
    if cause is None:
        assert bind(tj.Target.joint(parts), None).layout.names == ("rate", "size")
        return
    with pytest.raises(ValueError, match=f"'decay' and 'line' share .*'rate'.*different {cause}.*same prior"):
        tj.Target.joint(parts)


def test_a_log_prior_that_both_parts_have_counts_once(both):
    def joint(first, second):
        return tj.Target.joint({"decay": decay_part(log_prior=first), "line": line_part(log_prior=second)})

    point = {"rate": 0.7, "size": 1.8}
    for first, change in ((lambda p: -p["rate"], -0.7), (lambda p: -p["size"], -2.5), (None, -0.7)):
        target = joint(first, lambda p: -p["rate"])
        np.testing.assert_allclose(target.log_density(point), both.log_density(point) + change)
    with pytest.raises(ValueError, match="another `log_prior`"):
        joint(lambda p: -2 * p["rate"], lambda p: -p["rate"])


def test_what_cannot_be_a_part_is_refused():
    with pytest.raises(TypeError, match="dict of targets"):
        tj.Target.joint([decay_part()])
    with pytest.raises(ValueError, match=r"'old' needs .* a dict as its `prior`"):
        tj.Target.joint({"old": known.decay_target()})
    with pytest.raises(ValueError, match=r"Target\.joint"):
        tj.Target(lambda p: {"a": p, "b": p}, {"a": DATA, "b": DATA}, cov={"a": np.eye(8), "b": np.eye(8)})
    with pytest.raises(ValueError, match="part 'short'"):
        bind(tj.Target.joint({"line": line_part(), "short": decay_part(data=DATA[:5])}), None)
    singular = decay_part(sigma=None, cov=lambda p: p["rate"] * jnp.ones((8, 8)))
    with pytest.raises(ValueError, match="not symmetric and positive definite"):
        start_of(tj.Target.joint({"line": line_part(), "decay": singular}))
