"""Released checkpoints, and the schema that keeps later ones readable. Never remake the saved files."""

import collections
import shutil

import jax
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._driver import phases
from tangentjax._driver.request import Request
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._output import migrations, schema
from tangentjax._search.archive import Ridges
from tangentjax._target.target import start_of

from .known import DATA, INIT, KEY, SAVED, decay_exact, decay_target


def resumed(name, folder, num_samples):
    target = decay_target(data=DATA.round(6))  # the same bits on every machine
    return tj.sample(KEY, target, INIT, num_samples, checkpoint=shutil.copy(SAVED / f"{name}.npz", folder))


def saved(name, array):
    with np.load(SAVED / f"{name}.npz") as file:
        return file[array]


@pytest.mark.parametrize(
    ("name", "calls"),
    [
        ("checkpoint-5", "building/state/monitor/ledger/calls"),
        ("checkpoint-5-searching", "search/calls"),
        ("checkpoint-7", "atlas/monitor/ledger/calls"),
    ],
)
def test_an_unfinished_run_carries_on_from_what_it_had_found(name, calls, tmp_path):
    result = resumed(name, tmp_path, 25_000)
    decay_exact().check(result)
    assert 0 < saved(name, f"{calls}/alpha") < result.diagnostics.alpha_calls
    with np.load(tmp_path / f"{name}.npz") as now:
        assert now["search/peaks/hits"][0] >= saved(name, "search/peaks/hits")[0] > 0
        if name == "checkpoint-5":
            charts = saved(name, "building/state/surrogate/charts/centre")[:-1]
            np.testing.assert_array_equal(now["atlas/surrogate/charts/centre"][: len(charts)], charts)


def test_a_finished_run_gives_the_posterior_that_its_release_gave(tmp_path):
    result, then = (
        resumed("checkpoint-5-finished", tmp_path, 2000),
        tj.load(SAVED / "checkpoint-5-result.npz"),
    )
    np.testing.assert_array_equal(result.samples, then.samples)
    np.testing.assert_allclose(result.log_weights, then.log_weights, rtol=1e-12)
    np.testing.assert_allclose(result.log_evidence, then.log_evidence, rtol=1e-12)
    assert result.diagnostics.ok and result.diagnostics.evaluations == then.diagnostics.evaluations


@pytest.fixture(scope="module")
def blank():
    model, start = start_of(decay_target(), INIT)
    request = Request(
        KEY, Evaluator(model, Batcher(), True), start, None, np.int32(10**5), tj.Atlas(), 25_000
    )
    return jax.eval_shape(lambda request: phases.blank(request, phases.Shape.of(request)), request)


def test_the_schema_names_every_array_of_a_run(blank):
    functions = blank.atlas.surrogate.prior, blank.atlas.surrogate.likelihood
    assert len(schema.arrays_of(blank)) == len(jax.tree.leaves(blank)) - len(jax.tree.leaves(functions))


def test_every_array_of_version_5_has_its_place_but_for_those_of_no_use(blank):
    with np.load(SAVED / "checkpoint-5.npz") as file:
        _, arrays = migrations.checkpoint_5({"parts": []}, dict(file))
    unused = {name.removeprefix("atlas/") for name in arrays} - {
        name.removeprefix("atlas/") for name in schema.arrays_of(blank)
    }
    camps = {f"camps/{name}" for name in ("theta", "log_density", "promise")}
    assert unused == camps | {
        "header",
        "surrogate/charts/flat",
        "monitor/best_price",
        "monitor/stale",
        "monitor/training/decodes",
    }


def test_a_renamed_field_keeps_its_name_in_the_file(monkeypatch):
    renamed = collections.namedtuple("Ridges", "place log_mass")
    monkeypatch.setitem(schema.NAMES, renamed, "theta=place log_mass")
    arrays = schema.arrays_of(Ridges(1, 2))
    assert schema.rebuilt(renamed(0, 0), lambda name, _: arrays[name]) == renamed(place=1, log_mass=2)


@pytest.mark.parametrize("is_gram", [True, False])
def test_a_released_chart_beside_a_pole_keeps_only_its_value(is_gram):
    old = np.random.default_rng(0).standard_normal((3, 6, 6))
    old = old + old.mT if is_gram else old
    arrays = {"charts/coefficients": old, "charts/flat": np.array([True, False])}
    new = migrations.atlas_3({}, arrays)[1]["charts/coefficients"]
    np.testing.assert_array_equal(new[1:], old[1:])
    assert np.count_nonzero(new[0]) == (1 if is_gram else 6) and new[0, 0, 0] == old[0, 0, 0]
