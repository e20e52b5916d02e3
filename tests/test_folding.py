"""Symmetric copies laid on one another, and the wide network that learns from them."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._geometry.group import Group
from tangentjax._geometry.symmetries import Symmetries
from tangentjax._geometry.whitening import fit_whitening
from tangentjax._surrogate.network.folding import Fold
from tangentjax._target.space.domain import Domain

from .known import (
    AMPLE_BUDGET,
    KEY,
    SIGMAS,
    check_evidence,
    check_later_draws,
    check_standard_normal,
    stop_once_it_emulates,
)

COUNT = 600


def test_every_copy_of_a_point_is_folded_to_one_place():
    """Three exchangeable angles, one of which lies across the branch cut."""
    domain = Domain(jnp.zeros(3), jnp.full(3, 6.0), (True,) * 3)
    offsets = 0.1 * np.random.default_rng(0).standard_normal((COUNT, 3))
    orders = np.array(list(itertools.permutations(range(3))))
    theta = ((np.array([0, 2, 3.5]) + offsets) % 6)[:, orders].reshape(-1, 3)
    whitening, none = fit_whitening(jnp.asarray(theta), jnp.ones(len(theta), bool), domain), Group.none(3)
    x, weights = whitening.whiten(theta), jnp.full(len(theta), 1 / len(theta))
    group = Group(Symmetries(none.maps.source.at[:5].set(np.int32(orders[1:])), *none.maps[1:]), jnp.int32(5))

    folded = Fold.fit(group, x, weights, whitening, domain).of(x, whitening, domain).reshape(COUNT, 6, 3)
    np.testing.assert_allclose(folded, np.repeat((offsets - offsets.mean(0))[:, None], 6, 1), atol=1e-9)
    np.testing.assert_array_equal(Fold.fit(none, x, weights, whitening, domain).of(x, whitening, domain), x)


WIDE, THIN, THICKNESS, SIDE, APART = 4, 5, 0.01, 20.0, 5.0
WAVES = 0.4 * np.random.default_rng(0).standard_normal((WIDE, THIN))


def flattened(theta):
    """The posterior is standard normal in this, on each of two thin sheets that mirror one another."""
    wide = jnp.append(jnp.abs(theta[0]) - APART, theta[1:WIDE])
    return jnp.append(wide, (theta[WIDE:] - jnp.sin(wide @ WAVES + jnp.arange(THIN))) / THICKNESS)


def check_sheets(result):
    check_standard_normal(result, flattened)
    assert abs(result.weights @ np.sign(result.samples[:, 0])) < SIGMAS / np.sqrt(result.diagnostics.ess)


@pytest.mark.slow
def test_the_wide_network_takes_over_on_mirrored_sheets_and_resumes(tmp_path, monkeypatch):
    size, path = WIDE + THIN, tmp_path / "run.npz"
    target = tj.Target(flattened, bounds=(np.full(size, -SIDE / 2), SIDE / 2))

    def run(**options):
        return tj.sample(KEY, target, np.ones(size), max_evaluations=AMPLE_BUDGET, **options)

    stop_once_it_emulates(run, monkeypatch, path, level=1)
    with np.load(path) as saved:
        assert saved["atlas/emulator/states/wide/fold/group/filled"] == 1
    result = run(checkpoint=path)
    check_sheets(result)
    check_sheets(check_later_draws(result, target, tmp_path))
    check_evidence(result, np.log(2) + THIN * np.log(THICKNESS) - size * np.log(SIDE))
    with np.load(path) as saved:
        audited, draws = (saved[f"atlas/totals/{name}"] for name in ("sums/probes", "draws"))
    assert audited < result._atlas.true_share * draws / 2
