"""The emulator of a model that has a prediction, and the principal components in which it learns that."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._driver import request
from tangentjax._estimate.errors import error_limit
from tangentjax._evaluation.evaluator import PIECE, Predictions
from tangentjax._surrogate import decoder as decoders
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.likelihood import General
from tangentjax._tracing.program import Program

from .known import (
    KEY,
    SAVED,
    check_evidence,
    check_later_draws,
    check_standard_normal,
    stop_once_it_emulates,
)

NUM_SAMPLES, SIZE, SIDE = 60_000, 5, 12.0
# So many entries that the emulator keeps only their leading components, and one that is missing.
MIXING = np.r_[stats.ortho_group.rvs(48, random_state=0)[:, :SIZE], np.full((1, SIZE), np.nan)]
DATA = np.ma.masked_invalid(0 * MIXING[:, 0])


def unfolded(theta, xp=jnp):
    """Keeps volume, so the posterior is standard normal in it. Its creases are what defeats the charts."""
    return theta + xp.concatenate([xp.zeros(1), xp.abs(xp.sin(2 * theta[:-1])) - 0.5])


def exact_draws():
    theta = np.random.default_rng(0).standard_normal((200, SIZE))
    for column in range(1, SIZE):
        theta[:, column] -= np.abs(np.sin(2 * theta[:, column - 1])) - 0.5
    return theta


def folded_target(alpha=lambda theta: MIXING @ unfolded(theta)):
    return tj.Target(alpha, DATA, 1.0, bounds=(np.full(SIZE, -SIDE / 2), SIDE / 2))


def run(target=None, max_evaluations=200_000, **options):
    target = target or folded_target()
    return tj.upsample(KEY, target, exact_draws(), NUM_SAMPLES, max_evaluations=max_evaluations, **options)


def check_folded(result):
    check_standard_normal(result, unfolded)
    check_evidence(result, -(48 - SIZE) / 2 * np.log(2 * np.pi) - SIZE * np.log(SIDE))
    # The whole run takes less than the samples alone would with the charts.
    assert result.diagnostics.evaluations < result._atlas.true_share * NUM_SAMPLES


@pytest.fixture(scope="module")
def decoded():
    return run()


def test_a_creased_model_is_right_from_a_few_calls(decoded):
    check_folded(decoded)


def test_later_draws_use_the_emulator_also_from_a_file(decoded, tmp_path):
    check_standard_normal(check_later_draws(decoded, folded_target(), tmp_path), unfolded)


def test_the_file_of_format_3_still_opens_with_its_emulator():
    """Never remake it: it stands for those that users saved. It is in float32."""
    target = tj.Target(unfolded, bounds=(np.full(4, -SIDE / 2), SIDE / 2))
    loaded = tj.load(SAVED / "format-3.npz", target=target)
    with np.load(SAVED / "format-3.npz") as stored:
        np.testing.assert_array_equal(loaded.samples, stored["samples"])
        np.testing.assert_array_equal(loaded.log_weights, stored["log_weights"])
    more = loaded.draw(KEY, NUM_SAMPLES)
    check_standard_normal(more, unfolded)
    assert more.diagnostics.evaluations - loaded.diagnostics.evaluations < NUM_SAMPLES / 4


def test_later_draws_are_flagged_if_the_model_has_changed_away_from_the_checked_point(decoded, tmp_path):
    decoded.save(tmp_path / "posterior.npz")
    anchor = decoded._atlas.surrogate.first_point()
    changed = folded_target(lambda theta: MIXING @ (unfolded(theta) + (theta - anchor) / 2))
    loaded = tj.load(tmp_path / "posterior.npz", target=changed)
    with pytest.warns(tj.PosteriorWarning):
        more = loaded.draw(KEY, NUM_SAMPLES)
    assert more.diagnostics.error > error_limit(SIZE) > decoded.diagnostics.error
    with pytest.warns(tj.PosteriorWarning) as caught:
        assert not any(batch.diagnostics.ok for batch in loaded.stream(KEY, 2 * NUM_SAMPLES, NUM_SAMPLES))
    assert len(caught) == 1


@pytest.mark.slow
def test_later_draws_are_the_same_under_jit(decoded):
    plain = decoded.draw(KEY, 2000)
    for traced in (
        jax.jit(lambda key: decoded.draw(key, 2000))(KEY),
        jax.jit(lambda posterior: posterior.draw(KEY, 2000))(decoded),
    ):
        assert traced.diagnostics.evaluations == plain.diagnostics.evaluations
        check_standard_normal(traced, unfolded)


@pytest.mark.slow
def test_a_run_that_is_broken_off_after_its_training_resumes_as_the_same_run(decoded, tmp_path, monkeypatch):
    stop_once_it_emulates(run, monkeypatch, tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples, decoded.samples)
    np.testing.assert_array_equal(resumed.log_weights, decoded.log_weights)


@pytest.mark.slow
def test_a_checkpoint_without_a_decoder_goes_on_with_the_network_that_it_has(decoded, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(request, "num_scores", lambda *_: 0)
        whole = run()
        stop_once_it_emulates(run, monkeypatch, path)
    np.testing.assert_array_equal(run(checkpoint=path).log_weights, whole.log_weights)
    assert decoded.diagnostics.evaluations < whole.diagnostics.evaluations


@pytest.mark.slow
def test_it_works_under_jit():
    check_folded(jax.jit(run)(folded_target()))


@pytest.mark.slow
@pytest.mark.parametrize("cap", [9000, 14_000])
def test_the_cap_holds_by_the_models_own_count(cap):
    calls = []

    def counted(theta):
        calls.append(theta)
        return MIXING @ unfolded(theta, np)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = run(folded_target(tj.BlackBox(counted, np.zeros(len(MIXING)))), max_evaluations=cap)
    assert len(calls) == result.diagnostics.evaluations <= cap


def test_the_components_follow_the_likelihood_and_not_the_units():
    """The entries that vary most are ones that the likelihood ignores, and some draws are undefined."""
    rng, rank, entries = np.random.default_rng(0), 5, 60
    units = np.geomspace(1e-6, 1e6, entries)
    heeded = np.arange(entries) % 2 == 0
    outputs = rng.standard_normal((PIECE, rank)) @ rng.standard_normal((rank, entries)) / 4
    outputs = (1e3 + np.where(heeded, outputs, 100 * rng.standard_normal(outputs.shape))) * units
    outputs[::16] = np.nan

    def log_fit(_, prediction, theta):
        return -(heeded * jnp.log1p((prediction / units - 1e3) ** 2)).sum()

    theta = jnp.zeros((PIECE, 1))
    function = Program.trace(log_fit, None, units, theta[0])
    likelihood = General.of(function, Ambient.of(units), jnp.zeros(entries))
    pilot = Predictions(theta, outputs, jax.vmap(function)(outputs, theta), PIECE)
    decoder = decoders.fit(likelihood, pilot, jnp.zeros(PIECE), 2 * rank, Batcher())
    codes = decoders.encode(likelihood, decoder, pilot, PIECE, Batcher())

    defined = np.isfinite(pilot.log_fit)
    decoded = jax.vmap(decoder.log_fit, (None, 0, 0))(likelihood, codes.scores, theta)
    np.testing.assert_allclose(decoded[defined], pilot.log_fit[defined], atol=1e-4)
    assert np.abs(codes.rest).max() < 1e-4
    np.testing.assert_array_equal(codes.scores.any(1), defined)
    assert codes.scores.any(0).sum() == rank
