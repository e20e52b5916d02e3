"""Statistics, tables, plots and exports."""

import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import tangentjax as tj
from tangentjax._core import progress

from . import known
from .known import KEY, SIGMAS, decay_exact, decay_target, upsample


def probability_error(posterior, p):
    """Monte Carlo error, plus the exact grid's own step in probability."""
    return (
        SIGMAS * np.sqrt(p * (1 - p) / posterior.diagnostics.ess)
        + 0.4 * (decay_exact().step / decay_exact().sd).max()
    )


def exact_mass(inside):
    return decay_exact().probability @ inside


def test_moments_are_the_weighted_ones(posterior):
    weights = np.exp(posterior.log_weights)
    np.testing.assert_allclose(posterior.mean(), np.average(posterior.samples, 0, weights))
    np.testing.assert_allclose(posterior.cov(), np.cov(posterior.samples.T, aweights=weights, bias=True))
    np.testing.assert_allclose(posterior.std() ** 2, np.diag(posterior.cov()))
    found = posterior.expectation(lambda theta: theta[1])
    assert abs(found.value - decay_exact().mean[1]) < SIGMAS * found.monte_carlo_error < 0.01


def test_quantiles_and_intervals(posterior):
    points = decay_exact().points
    assert np.abs(exact_mass(points < posterior.quantile(0.25)) - 0.25).max() < probability_error(
        posterior, 0.25
    )
    widths = []
    for kind in ("central", "shortest"):
        lower, upper = posterior.interval(0.8, kind)
        assert np.abs(exact_mass((points > lower) & (points < upper)) - 0.8).max() < probability_error(
            posterior, 0.8
        )
        widths.append(upper - lower)
    assert (widths[1] < widths[0]).all()


def test_histograms_and_contour_levels(posterior):
    found, edges = posterior.histogram([0, "theta[1]"], 40)
    expected = np.histogramdd(np.asarray(posterior.samples), edges, weights=np.asarray(posterior.weights))[0]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    for level, probability in zip(posterior.contour_levels([0, 1], (0.5, 0.9), 40), (0.5, 0.9), strict=True):
        assert found[found > level].sum() < probability <= found[found >= level].sum()
    assert posterior.histogram(1, 10, (0, 3))[0].sum() == pytest.approx(1)


def test_hellinger():
    assert tj.hellinger([1, 0], [0, 5]) == pytest.approx(1)
    assert tj.hellinger([1, 1], [2, 0]) == pytest.approx(np.sqrt(1 - 0.5**0.5))


def test_resampling(posterior):
    assert decay_exact().misfit(posterior.resample(KEY, 5000), None, 5000) < SIGMAS


def test_derived_quantities(posterior):
    derived = posterior.derive(lambda theta: {"half life": jnp.log(2) / theta[1]})
    assert derived.quantile(0.5)["half life"] == pytest.approx(
        np.log(2) / float(posterior.quantile(0.5)[1]), rel=1e-6
    )
    assert "half life" in str(derived)
    with pytest.raises(ValueError, match="no atlas"):
        derived.draw(KEY)


def test_the_table(posterior):
    lines = str(posterior).splitlines()
    assert lines[0].split() == ["name", "mean", "sd", "5%", "95%"]
    assert float(lines[1].split()[1]) == pytest.approx(float(posterior.mean()[0]), abs=1e-3)
    assert lines[-1].startswith("OK")
    offset = posterior.derive(lambda theta: {"<t>": 1.1e9 + theta[0] / 1000})
    assert "1100000000.00" in str(offset)
    assert "<td>&lt;t&gt;</td>" in offset._repr_html_()
    with pytest.warns(tj.PosteriorWarning):
        spoiled = posterior.reweight(lambda theta: 100 * theta[0])
    assert "NOT OK" in str(spoiled)
    assert "weights are uneven" in spoiled._repr_html_()


def test_the_corner_plot_is_weighted(posterior):
    tilted = posterior.reweight(lambda theta: 3 * theta[0])
    figure = tilted.plot_corner(base=True, other=posterior, truths=[2, 0.8])
    for patch, shown in zip(figure.axes[0].patches, (tilted, posterior), strict=False):
        x, height = patch.get_xy().T
        assert np.trapezoid(x * height, x) == pytest.approx(float(shown.mean()[0]), abs=0.01)
    assert [text.get_text() for text in figure.legends[0].texts] == ["posterior", "other", "base"]
    assert len(posterior.plot_corner(1).axes) == 1
    assert len(posterior.plot_diagnostics().axes) == 4
    pyplot.close("all")


def test_getdist(posterior):
    samples = posterior.to_getdist()
    assert samples.getParamNames().list() == list(posterior.names)
    assert (samples.ranges.getLower("theta[1]"), samples.ranges.getUpper("theta[1]")) == (0.1, 2.5)
    np.testing.assert_allclose(samples.getMeans(), posterior.mean())
    assert samples.get2DDensity(*posterior.names).P.max() == pytest.approx(1)


def test_arviz(posterior):
    draws = posterior.to_arviz(num_samples=5000).posterior["theta"]
    assert draws.shape == (1, 5000, 2)
    assert decay_exact().misfit(draws.values[0], None, 5000) < SIGMAS
    assert set(upsample(decay_target(names=["size", "rate"])).to_arviz().posterior.data_vars) == {
        "size",
        "rate",
    }


def test_a_missing_extra_is_named(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "corner", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        posterior.plot_corner()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False), (io.StringIO, True, True)],
)
def test_progress(stream, wanted, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    upsample(decay_target(), progress=wanted)
    assert ("evaluations, 1 mode" in sys.stderr.getvalue()) == shown


def test_progress_is_shown_in_a_notebook_and_silent_under_a_trace(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    jax.eval_shape(lambda: known.sample(decay_target(), progress=True))
    assert capsys.readouterr().err == ""
    upsample(decay_target())
    assert "drawing (20,000 samples)" in capsys.readouterr().err
