"""When the emulator gathers, trains and is dropped, as told by a run's accounts."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from tangentjax._driver.engine import Engine
from tangentjax._driver.stopping import StoppingRule
from tangentjax._driver.training import Emulation, Standing, Training
from tangentjax._estimate.errors import ErrorCurve
from tangentjax._estimate.reservoir import Totals

from .known import accounts

YES, NO = np.True_, np.False_
LEARNING, KEEPING = Standing(NO, YES, YES, NO, 0), Standing(YES, YES, NO, YES, 10**5)


def training(examples=0, trained_on=0, level=0, surrogates=2):
    counts = {"examples": examples, "trained_on": trained_on, "level": level}
    start = Training.start(Engine().surrogates[:surrogates], True)
    return dataclasses.replace(start, **{name: jnp.int32(count) for name, count in counts.items()})


def tasks(training, standing, share=0.9):
    found = training.plan(standing, 200_000, share, 10**6)
    return {name for name, is_due in found._asdict().items() if is_due} - {"afresh"}


def test_long_learning_gathers_examples_but_leaves_room_and_never_trains():
    assert tasks(training(), LEARNING) == {"remember", "pilot"}
    assert tasks(training(30_000), LEARNING) == {"remember"}
    assert tasks(training(50_000), LEARNING) == set()
    assert tasks(training(), LEARNING, share=0.01) == set()


def test_with_examples_in_hand_a_poor_narrow_network_gives_way_at_once():
    tried = training(41_000, trained_on=40_000)
    assert tasks(tried, KEEPING) == {"train", "emulate", "remember", "trial", "level"}
    assert tasks(tried, KEEPING, share=0.3) == {"emulate", "remember"}
    assert tasks(training(41_000, 40_000, surrogates=1), KEEPING) == {"emulate", "remember"}


def test_examples_from_learning_do_not_put_off_the_next_training():
    for free in (0, 9000):
        twice_trained = training(free + 4000, trained_on=free + 2000)
        assert "train" in tasks(twice_trained, KEEPING._replace(audited=4000))
        assert "train" not in tasks(training(free + 3000, free + 2000), KEEPING._replace(audited=3000))


def test_a_narrow_network_that_many_examples_taught_nothing_is_trained_no_more():
    assert "train" not in tasks(training(40_000, 20_000, surrogates=1), KEEPING, share=0.95)
    assert "train" in tasks(training(40_000, 20_000, surrogates=1), KEEPING, share=0.7)
    assert "train" in tasks(training(4000, 2000, surrogates=1), KEEPING, share=0.95)
    assert "level" in tasks(training(40_000, 20_000), KEEPING, share=0.95)


def test_the_wide_network_trains_again_only_while_much_is_at_stake():
    taught = training(60_000, trained_on=30_000, level=1)
    assert "train" in tasks(taught, KEEPING, share=0.3)
    assert "train" not in tasks(taught, KEEPING, share=0.1)


def test_a_network_is_judged_by_all_of_its_audits_and_a_new_one_mostly_by_its_own():
    def audited(state, squared_error, **due):
        curve = state.curve._replace(squared_error=jnp.full_like(state.curve.share, squared_error))
        usual = Emulation(*[NO] * len(Emulation._fields))._replace(emulate=YES, remember=YES)
        return state.after(usual._replace(**due), curve, 1000)

    state = audited(training(30_000), 0.001, train=YES, trial=YES)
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
    monitor = monitor.replace(curve=rough, training=training(9000, trained_on=8000))
    totals = Totals.zero()
    totals = totals._replace(draws=1e5, truncated=truncated, sums=totals.sums._replace(covered=1.0, **sums))

    after, totals = StoppingRule().after_keeping(monitor, totals, limits, 0.0)
    assert (after.restarts, totals.draws) == (1, 0)
    assert monitor.emulating
    assert after.emulating == is_kept
    assert after.training.barred != is_kept
