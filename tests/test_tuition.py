"""When the emulator gathers, trains and is dropped, as told by a run's accounts."""

import jax.numpy as jnp
import numpy as np
import pytest

from tangentjax._driver import stopping
from tangentjax._driver.training import Duties, Standing, Tuition
from tangentjax._estimate.audit import ErrorCurve
from tangentjax._estimate.reservoir import Totals

from .known import accounts

YES, NO = np.True_, np.False_
LEARNING, KEEPING = Standing(NO, YES, YES, NO, 0, YES), Standing(YES, YES, NO, YES, 10**5, YES)


def tuition(values=0, trained_on=0, widened=NO):
    counts = {"values": jnp.int32(values), "trained_on": jnp.int32(trained_on)}
    return Tuition.start(NO, YES)._replace(**counts, widened=jnp.asarray(widened))


def duties(tuition, standing, share=0.9):
    found = tuition.duties(standing, 200_000, share, 10**6)
    return {name for name, is_due in found._asdict().items() if is_due} - {"expected", "afresh"}


def test_long_learning_gathers_examples_but_leaves_room_and_never_trains():
    assert duties(tuition(), LEARNING) == {"remember", "pilot"}
    assert duties(tuition(30_000), LEARNING) == {"remember"}
    assert duties(tuition(50_000), LEARNING) == set()
    assert duties(tuition(), LEARNING, share=0.01) == set()


def test_with_examples_in_hand_a_poor_narrow_network_gives_way_at_once():
    tried = tuition(41_000, trained_on=40_000)
    assert duties(tried, KEEPING) == {"train", "emulate", "remember", "trial", "wide"}
    assert duties(tried, KEEPING, share=0.3) == {"emulate", "remember"}
    assert duties(tried, KEEPING._replace(may_widen=NO)) == {"emulate", "remember"}


def test_examples_from_learning_do_not_put_off_the_next_training():
    for free in (0, 9000):
        twice_trained = tuition(free + 4000, trained_on=free + 2000)
        assert "train" in duties(twice_trained, KEEPING._replace(audited=4000))
        assert "train" not in duties(tuition(free + 3000, free + 2000), KEEPING._replace(audited=3000))


def test_a_narrow_network_that_many_examples_taught_nothing_is_trained_no_more():
    narrow_only = KEEPING._replace(may_widen=NO)
    assert "train" not in duties(tuition(40_000, trained_on=20_000), narrow_only, share=0.95)
    assert "train" in duties(tuition(40_000, trained_on=20_000), narrow_only, share=0.7)
    assert "train" in duties(tuition(4000, trained_on=2000), narrow_only, share=0.95)
    assert "wide" in duties(tuition(40_000, trained_on=20_000), KEEPING, share=0.95)


def test_the_wide_network_trains_again_only_while_much_is_at_stake():
    taught = tuition(60_000, trained_on=40_000, widened=YES)
    assert "train" in duties(taught, KEEPING, share=0.3)
    assert "train" not in duties(taught, KEEPING, share=0.1)


def test_a_network_is_judged_by_all_of_its_audits_and_a_new_one_mostly_by_its_own():
    def audited(state, squared_error, **due):
        curve = state.curve._replace(squared_error=jnp.full_like(state.curve.share, squared_error))
        usual = Duties(*[NO] * len(Duties._fields))._replace(emulate=YES, remember=YES)
        return state.after(usual._replace(**due), curve, 1000)

    state = audited(tuition(30_000), 0.001, train=YES, trial=YES)
    for squared_error in [0.001] * 14 + [0.017]:
        state = audited(state, squared_error)
    np.testing.assert_allclose(state.curve.squared_error, 0.002, rtol=1e-5)
    assert (audited(state, 0.0, train=YES).curve.squared_error < 0.001).all()


@pytest.mark.parametrize(
    ("sums", "truncated", "is_kept"),
    [({}, 0.5, True), ({"squared_error": 1.0}, 0, False), ({"undefined": 1.0, "unaudited": 1.0}, 0, False)],
    ids=["a gap in the proposal", "a large error", "a region of NaN"],
)
def test_a_restart_keeps_the_emulator_unless_it_is_at_fault(sums, truncated, is_kept):
    monitor, limits = accounts(5)
    rough = ErrorCurve.unknown()._replace(squared_error=1 - ErrorCurve.unknown().share)
    monitor = monitor._replace(curve=rough, tuition=tuition(9000, trained_on=8000))
    totals = Totals.zero()
    totals = totals._replace(draws=1e5, truncated=truncated, sums=totals.sums._replace(covered=1.0, **sums))

    after, totals = stopping._review_keeping(monitor, totals, limits, 0.0)
    assert (after.restarts, totals.draws) == (1, 0)
    assert monitor.emulating
    assert after.emulating == is_kept
    assert after.tuition.values == 9000 * is_kept
