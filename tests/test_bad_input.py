import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tangentjax as tj

from . import known
from .known import BOUNDS, DATA, INIT, KEY, METHODS, decay_exact, decay_target, sample, upsample

DRAWS = decay_exact().draws()
NAN_DATA = np.where(np.arange(8) == 3, np.nan, DATA)
HOLED = decay_target(lambda theta: jnp.where(theta[1] < 0.94, known.decay(theta), jnp.nan))


def with_prior(prior, alpha=known.decay):
    return sample(decay_target(alpha, bounds=None, prior=prior), None)


def with_likelihood(likelihood, data=DATA, **options):
    return sample(decay_target(data=data, sigma=None, likelihood=likelihood, **options))


CASES = {
    "`data` holds NaN.*`exclude=`": lambda: decay_target(data=NAN_DATA),
    "`data` must hold numbers": lambda: decay_target(data=np.array(["a"])),
    r"`data` has shape \(7,\).*returns shape \(8,\)": lambda: sample(decay_target(data=DATA[:7])),
    r"`data` has shape \(8, 1\)": lambda: sample(decay_target(data=DATA[:, None])),
    "`data` is a tree": lambda: sample(decay_target(data={"y": DATA})),
    "`data` is complex": lambda: sample(decay_target(data=DATA + 1j)),
    "`sigma` must be positive": lambda: decay_target(sigma=0),
    r"`sigma` has shape \(3,\)": lambda: decay_target(sigma=[1, 1, 1]),
    r"`sigma` has shape \(2,\)": lambda: sample(decay_target(sigma=lambda theta: theta)),
    "`cov` must be symmetric and positive definite": lambda: decay_target(sigma=None, cov=np.ones((8, 8))),
    "`cov` must be symmetric": lambda: decay_target(sigma=None, cov=np.eye(8) + 0.1 * np.eye(8, k=1)),
    r"`cov` has shape \(3, 3\)": lambda: sample(decay_target(sigma=None, cov=np.eye(3))),
    "`cov` cannot be combined": lambda: decay_target(cov=np.eye(8)),
    "`bounds` must be.*Swap": lambda: decay_target(bounds=BOUNDS[::-1]),
    "`bounds` must be a pair": lambda: decay_target(bounds={"a": (0, 1), "b": (0, 1)}),
    r"`bounds` has shape \(3,\)": lambda: sample(decay_target(bounds=([0, 0, 0], 5))),
    r"`init` is NaN or lies outside.*theta\[1\] = 9": lambda: sample(decay_target(), [1, 9]),
    "not finite at `init`": lambda: sample(HOLED, [1, 2]),
    "`base` is empty": lambda: upsample(decay_target(), np.zeros((0, 2))),
    r"`base`, of shape \(2, 200\)": lambda: upsample(decay_target(), DRAWS.T),
    "`base` has points that are NaN or lie outside": lambda: upsample(decay_target(), DRAWS + 2),
    "`base` has points where `alpha`": lambda: upsample(HOLED),
    "`base` has points where `alpha` or": lambda: upsample(HOLED, method=tj.Projection()),
    "`weights` must be finite": lambda: upsample(decay_target(), weights=-np.ones(200)),
    "`weights` has 3 entries": lambda: upsample(decay_target(), weights=[1, 1, 1]),
    "`log_prior` must return one number": lambda: sample(decay_target(log_prior=lambda theta: -theta)),
    "`periodic` lists 'phase'": lambda: sample(decay_target(periodic=["phase"])),
    "`periodic` parameter needs finite `bounds`": lambda: sample(decay_target(bounds=None, periodic=[0])),
    "`names` has 1 entries": lambda: sample(decay_target(names=["a"])),
    "`exclude` must be boolean": lambda: decay_target(exclude=[3]),
    "`data` must be whole": lambda: decay_target(sigma=None, likelihood=tj.Poisson()),
    "tj.BlackBox": lambda: sample(decay_target(lambda theta: np.exp(theta[0] * known.TIMES))),
    "`alpha` must be a function": lambda: tj.Target(DATA),
    "`key` must be one JAX random key": lambda: tj.sample(0, decay_target(), INIT),
    "`num_samples` must be a whole number": lambda: tj.sample(KEY, decay_target(), INIT, 0),
    "`method` must be": lambda: sample(decay_target(), method=tj.Atlas),
    "`kernel` must be": lambda: sample(decay_target(), kernel="nuts"),
    "`epsilon` must be positive": lambda: tj.Projection(-1),
    "`compactness` must be one of": lambda: tj.Projection(0.1, "flat"),
    "`order` must be one of": lambda: tj.Atlas(order=3),
    "`jacobian` has shape": lambda: tj.Tangents(DRAWS, np.ones((200, 8)), np.ones((200, 2, 8))),
    "`Tangents` as the base": lambda: sample(decay_target(None)),
    "`prior` of 'b' is flat on the unbounded range.*improper.*finite": lambda: with_prior({"b": (0, np.inf)}),
    "is improper.*proper distribution": lambda: with_prior(
        dist.ImproperUniform(dist.constraints.real, (), ())
    ),
    "`prior` of 'k' is discrete": lambda: with_prior({"k": stats.poisson(3)}),
    "`prior` is discrete": lambda: with_prior(dist.Poisson(3.0)),
    "give a frozen scalar one": lambda: with_prior(stats.norm),
    "has invalid parameters": lambda: with_prior(stats.norm(0, -1)),
    "low end must be below": lambda: with_prior((2, 1)),
    "two ranges or the two corners": lambda: with_prior(([0, 1], [2, 3])),
    "goes in `log_prior`": lambda: with_prior(lambda theta: 0.0),
    "Every parameter is fixed": lambda: with_prior({"a": 1.0}),
    "`prior` gives the bounds too": lambda: decay_target(prior=[(0, 1), (0, 1)]),
    r"`alpha` cannot take.*\{'a': \(\)\}.*KeyError.*Give `prior`": lambda: with_prior({"a": (0, 1)}),
    r"`alpha` reads entry 1 .*Give `prior`": lambda: with_prior([(0, 1)]),
    r"reads entry 1 of parameters of shape \(1,\)": lambda: sample(decay_target(bounds=None), [1.0]),
    "off the prior's support": lambda: sample(
        decay_target(bounds=None, prior=stats.dirichlet([1, 1])), [1, 1]
    ),
    "Nothing shows the parameters' structure": lambda: sample(decay_target(bounds=(0, 4)), None),
    r"nowhere to start: theta\[1\]": lambda: sample(decay_target(bounds=(0, [4, np.inf])), None),
    r"`likelihood` returns float64 of shape \(8, 8\).*each datum": lambda: with_likelihood(
        lambda mean, y, theta: -((mean[:, None] - y) ** 2)
    ),
    "`likelihood` returns a distribution": lambda: with_likelihood(lambda mean, y, theta: dist.Normal(mean)),
    r"`likelihood\(prediction, data, parameters\)` raised": lambda: with_likelihood(lambda mean, y: mean),
    "no point can be left out": lambda: with_likelihood(lambda mean, y, theta: mean.sum(), exclude=DATA > 1),
    "`likelihood` must be a function": lambda: with_likelihood(tj.Poisson),
    "data <= trials": lambda: with_likelihood(tj.Binomial(3), np.arange(8)),
    "`dispersion` must be positive": lambda: with_likelihood(tj.NegativeBinomial(0), np.arange(8)),
    "both an `upper` and a `lower`": lambda: with_likelihood(tj.Censored(DATA > 1, DATA > 1)),
    "`upper` must be boolean": lambda: with_likelihood(tj.Censored(DATA)),
    "`log_likelihood` must return one real number": lambda: sample(
        tj.Target.from_log_likelihood(known.decay)
    ),
    "Projection needs a residual": lambda: sample(
        tj.Target.from_log_likelihood(jnp.sum), method=tj.Projection()
    ),
    "`sigma` cannot take the parameters": lambda: sample(
        decay_target(sigma=lambda p: p.noise, bounds=None, prior=[(0, 1), (0, 1)]), None
    ),
    "`pool` must have a `map`": lambda: tj.BlackBox(np.sum, pool=4),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("Holding 10,000,000,000,000 samples.*GiB.*stream", {"num_samples": 10**13}),
        ("samples would need about .* `memory` allows", {"memory": 1e6}),
        (
            "Holding 1,000,000,... charts.*`extra_charts`",
            {"method": tj.Atlas(extra_charts=10**9), "memory": 1e9},
        ),
    ],
)
def test_a_request_that_cannot_fit_is_refused_before_the_model_runs(message, options):
    def never(theta):
        raise AssertionError

    with pytest.raises(MemoryError, match=message):
        tj.sample(KEY, decay_target(tj.BlackBox(never, DATA)), INIT, **options)


def test_faults_under_a_trace_become_a_status_and_nan_weights():
    def run(data, base):
        return upsample(decay_target(data=data), base, method=tj.Projection(0.01))

    batch = jax.vmap(run)(np.stack([DATA, NAN_DATA, DATA]), np.stack([DRAWS, DRAWS, DRAWS + 2]))
    np.testing.assert_array_equal(batch.diagnostics.ok, [True, False, False])
    assert np.isnan(batch.log_weights[1:]).all()
    assert jax.tree.map(lambda x: x[1], batch).diagnostics.reasons[0].startswith("`data` holds NaN")
    with pytest.raises(ValueError, match="batch of posteriors"):
        batch.mean()


@METHODS
def test_one_sample_is_possible(method):
    assert tj.upsample(KEY, decay_target(), DRAWS, 1, method=method).samples.shape == (1, 2)


@pytest.mark.parametrize("like", [None, DATA.shape], ids=["left out", "a shape"])
@pytest.mark.parametrize("data", [DATA, {"flux": DATA}], ids=["array", "dict"])
def test_a_black_box_without_the_likeness_of_its_data_is_told_the_cure(like, data):
    box = tj.BlackBox(lambda _: data, like)
    with pytest.raises(ValueError, match="like=data"):
        tj.sample(KEY, tj.Target(box, data, 0.2, bounds=BOUNDS))
