import collections
import json
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj

from . import known
from .known import KEY, decay_target, upsample
from .test_models import Decay, Module


@pytest.fixture
def path(posterior, tmp_path):
    posterior.save(tmp_path / "fit")
    return tmp_path / "fit"


def assert_same(loaded, saved):
    for name in (
        "samples",
        "log_weights",
        "error_weights",
        "log_evidence",
        "log_evidence_error",
        "diagnostics",
    ):
        jax.tree.map(
            lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
            getattr(loaded, name),
            getattr(saved, name),
        )
    assert str(loaded) == str(saved)


def test_a_file_reloads_exactly_with_its_atlas(posterior, path):
    loaded = tj.load(path)
    assert_same(loaded, posterior)
    assert_same(loaded.draw(KEY, known.NUM_SAMPLES), posterior.draw(KEY, known.NUM_SAMPLES))
    assert list(path.parent.iterdir()) == [path]


def test_a_projection_reloads_exactly(tmp_path):
    result = upsample(decay_target(), method=tj.Projection())
    result.save(tmp_path / "fit.npz")
    assert_same(tj.load(tmp_path / "fit.npz"), result)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: x[0],
        lambda x: {"b": [x, (x[0], x[:1])], "a": {1: jnp.outer(x, x)}},
        lambda x: Decay(*x),
        lambda x: collections.OrderedDict(z=x[0], a=x[1]),
        lambda x: Module(x, x[0]),
    ],
)
def test_the_structure_of_the_parameters_survives(posterior, shape, tmp_path):
    derived = posterior.derive(shape)
    derived.save(tmp_path / "fit")
    loaded = tj.load(tmp_path / "fit")
    assert loaded.names == derived.names
    for ours, theirs in zip(jax.tree.leaves(loaded.samples), jax.tree.leaves(derived.samples), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_an_atlas_that_needs_functions_takes_them_from_the_same_target_only(tmp_path):
    target = decay_target(log_prior=tj.GaussianPrior(1.5, 2))
    result = upsample(target)
    result.save(tmp_path / "fit")
    tj.load(tmp_path / "fit").save(tmp_path / "again")
    with pytest.raises(ValueError, match="target=target"):
        tj.load(tmp_path / "again").log_density(known.INIT)
    with pytest.raises(ValueError, match="not the one"):
        tj.load(tmp_path / "again", decay_target())
    assert tj.load(tmp_path / "again", target).log_density(known.INIT) == result.log_density(known.INIT)


@pytest.mark.parametrize("likelihood", [None, tj.StudentT(4)], ids=["outputs compressed", "outputs kept"])
@pytest.mark.slow
def test_an_atlas_made_from_tangents_takes_back_its_functions(likelihood, tmp_path):
    def target(width):
        return decay_target(None, log_prior=tj.GaussianPrior(1.5, width), likelihood=likelihood)

    base = known.decay_exact().draws()
    slope = jax.jacfwd(known.decay)
    parts = (jax.vmap(part)(base) for part in (known.decay, slope, jax.jacfwd(slope)))
    result = upsample(target(2.0), tj.Tangents(base, *parts))
    result.save(tmp_path / "fit")
    assert_same(tj.load(tmp_path / "fit", target(2.0)).draw(KEY, 4096), result.draw(KEY, 4096))
    with pytest.raises(ValueError, match="not the one"):
        tj.load(tmp_path / "fit", target(3.0))


def test_a_failed_write_leaves_the_old_file(posterior, path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        posterior.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kept", [0, 2, 100, -10, 200_000])
def test_a_truncated_file(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated or damaged"):
        tj.load(path)


def test_flipped_bits_are_reported_or_change_nothing(posterior, path):
    content, rng = np.fromfile(path, np.uint8), np.random.default_rng(0)
    # Anywhere, and then in the zip and npy headers, which are a small part of the file.
    starts = [match.start() for match in re.finditer(b"PK\1\2|PK\3\4|PK\5\6|\x93NUMPY", content.tobytes())]
    in_headers = np.minimum(rng.choice(starts, (150, 1)) + rng.integers(0, 46, (150, 2)), len(content) - 1)
    for places in [*rng.integers(0, len(content), (30, 3)), *in_headers]:
        damaged = content.copy()
        damaged[places] ^= np.uint8(1) << rng.integers(0, 8, len(places), np.uint8)
        damaged.tofile(path)
        try:
            loaded = tj.load(path)
        except ValueError as error:
            assert "truncated or damaged" in str(error)
        else:
            assert_same(loaded, posterior)


def test_a_missing_array(path):
    with np.load(path) as stored:
        np.savez(path.with_suffix(".npz"), **{name: stored[name] for name in stored if name != "lower"})
    with pytest.raises(ValueError, match="damaged"):
        tj.load(path.with_suffix(".npz"))


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "other.npz"
    for write in (
        lambda: path.write_bytes(pickle.dumps({})),
        lambda: np.savez(path, x=1),
        lambda: np.savez(path, header=[{}]),
    ):
        write()
        with pytest.raises(ValueError, match="not a tangentjax file"):
            tj.load(path)
    np.savez(path, header=json.dumps({"format": "tangentjax-posterior", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tj.load(path)


def test_a_float64_file_stays_exact_in_float32(posterior, path):
    with jax.enable_x64(False):
        loaded = tj.load(path)
    np.testing.assert_array_equal(loaded.samples, np.asarray(posterior.samples), strict=True)


def test_a_float64_posterior_keeps_its_precision_after_jax_returns_to_float32(posterior):
    expected = posterior.draw(KEY, known.NUM_SAMPLES).samples, posterior.log_density(known.INIT)
    with jax.enable_x64(False):
        found = posterior.draw(KEY, known.NUM_SAMPLES).samples, posterior.log_density(known.INIT)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, np.asarray(theirs), strict=True)


def test_the_file_of_format_4_still_opens_whole():
    """Never remake it. It is the decay fit, with a constraint that leaves a quarter of the prior."""
    target = decay_target(
        bounds=None, prior=[(0, 4), (0, 4)], log_prior=lambda x: jnp.where(x[1] < x[0] / 2, 0, -jnp.inf)
    )
    loaded = tj.load(known.SAVED / "format-4.npz", target)
    with np.load(known.SAVED / "format-4.npz") as stored:
        np.testing.assert_array_equal(loaded.samples, stored["samples"])
        assert loaded.diagnostics.search_reach == stored["diagnostics/search_reach"] < 1
    more = loaded.draw(KEY, known.NUM_SAMPLES)
    assert more.diagnostics.ok
    assert abs(more.log_evidence - loaded.log_evidence) < known.SIGMAS * loaded.log_evidence_error
    assert abs(loaded._log_prior_mass - np.log(1 / 4)) < known.SIGMAS * loaded.log_evidence_error


def test_the_file_of_format_1_still_opens_whole():
    """Never remake it: it stands for those that users saved. It is the decay fit, by name."""
    fixture = known.SAVED / "format-1.npz"
    loaded, exact = tj.load(fixture), known.decay_exact()
    with np.load(fixture) as stored:
        np.testing.assert_array_equal(loaded.samples["size"], stored["samples"][:, 1])
        np.testing.assert_array_equal(loaded.log_weights, stored["log_weights"])
    assert loaded.names == ("rate", "size")
    assert loaded.diagnostics.hessian_calls == 40
    assert loaded.diagnostics.evaluations == loaded.diagnostics.alpha_calls + (2 + 3) * 40
    assert abs(loaded.log_evidence - exact.log_evidence) < known.SIGMAS * loaded.log_evidence_error
    for result in (loaded, loaded.draw(KEY, 1000)):
        exact.check(result, np.stack([result.samples["size"], result.samples["rate"]], 1))
