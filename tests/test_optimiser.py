"""Local optimisation, its secant steps, and the archive of its ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.local import Local, linearise
from tangentjax._geometry.metrics import metric_of
from tangentjax._search.archive import Archive, Peaks
from tangentjax._search.optimiser.multistart import SLOTS, Ends, Multistart, Starts
from tangentjax._search.optimiser.secants import broyden
from tangentjax._search.search import Searcher
from tangentjax._search.starts.coverage import Coverage, Landscape
from tangentjax._target.target import start_of

with_ends = Archive().add

SIZE = 6
SCATTERED = np.random.default_rng(0).uniform(-0.5, 1.5, (SLOTS, SIZE))


def valley(x):
    """Rosenbrock's, whose floor bends to a zero at (1, ..., 1)."""
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def model_of(alpha, **options):
    return start_of(tj.Target(alpha, np.zeros(2 * SIZE - 2), **options), np.ones(SIZE))[0]


def optimise_scattered(model, allowance=10**6, accelerated=False):
    evaluator = Evaluator(model, Batcher(accelerated=accelerated))
    starts = Starts.free(jnp.asarray(SCATTERED), jnp.full(SLOTS, 100), jnp.inf)
    return jax.block_until_ready(Multistart().run(evaluator, starts, allowance))


def test_a_tethered_optimisation_stops_on_the_crest_and_a_free_one_at_the_top():
    # A thin ridge along the first axis, which rises gently towards zero.
    model, _ = start_of(tj.Target(lambda x: x / jnp.array([1, 0.01]), np.zeros(2)), np.ones(2))
    theta, steps = jnp.tile(jnp.array([1.5, 0.1]), (SLOTS, 1)), jnp.full(SLOTS, 6)
    free, held = (
        Multistart().run(Evaluator(model), starts, 10**6)
        for starts in (
            Starts.free(theta, steps, jnp.inf),
            Starts.tethered(theta, steps, 0 * theta + 2.5),
        )
    )
    assert free.local.log_density[0] > -0.01
    assert held.converged.all() and held.calls.jacobian == 2 * SLOTS
    # One step goes 1 / (1 + 2.5^2) of the way along the ridge, less a hundredth for its damping.
    np.testing.assert_allclose(held.local.theta[0], [1.5 * (1 - 1 / 7.25), 0], atol=0.005)


def test_a_secant_update_explains_the_step_and_keeps_the_metric_in_step_with_it():
    model, (old, new), scale = model_of(valley), jnp.asarray(SCATTERED[:2]), jnp.linspace(0.1, 2, SIZE)
    reached, rows = broyden(
        model, linearise(model, old, scale), metric_of(model).rows(model, old, scale), scale, new
    )
    jacobian = rows[1:, :-1].T / scale
    np.testing.assert_allclose(jacobian @ (new - old), valley(new) - valley(old), atol=1e-10)
    np.testing.assert_allclose(reached.root.T @ reached.root, jacobian.T @ jacobian, atol=1e-8)
    np.testing.assert_allclose(reached.gradient, -valley(new) @ jacobian, atol=1e-9)
    np.testing.assert_allclose(reached.log_density, -(valley(new) ** 2).sum() / 2)


@pytest.mark.parametrize("options", [{}, {"likelihood": lambda f, y, p: -((f - y) ** 2) / 2}], ids=len)
def test_a_peak_that_secant_steps_reach_has_its_own_jacobian(options):
    ends = optimise_scattered(model_of(valley, **options))
    at_top = ends.local.log_density > -0.1
    assert ends.converged.all() and at_top.mean() > 0.5
    assert ends.calls.alpha > 2 * ends.calls.jacobian
    jacobians, roots = jax.vmap(jax.jacfwd(valley))(ends.local.theta[at_top]), ends.local.root[at_top]
    np.testing.assert_allclose(roots.mT @ roots, jacobians.mT @ jacobians, atol=1e-6)


@pytest.mark.parametrize("accelerated", [False, True])
def test_secant_steps_are_counted_as_the_model_counts_them(accelerated):
    counts = {"alpha": 0, "jacobian": 0}

    def counted(x, *kinds):
        def count(points):
            for kind in kinds:
                counts[kind] += points.size // SIZE
            return points

        return jax.pure_callback(count, jax.typeof(x), x, vmap_method="broadcast_all")

    watched = jax.custom_jvp(lambda x: counted(x, "alpha"))
    watched.defjvp(lambda x, step: (counted(x[0], "alpha", "jacobian"), step[0]))
    model = model_of(lambda x: valley(watched(x)))
    counts.update(alpha=0, jacobian=0)
    ends = optimise_scattered(model, 2000, accelerated)
    assert (ends.calls.alpha, ends.calls.jacobian) == (counts["alpha"], counts["jacobian"])
    assert ends.calls.alpha > ends.calls.jacobian
    assert ends.calls.planned(SIZE) <= 2000
    assert (ends.calls.idle > 0) == accelerated


def ends_at(places, heights, converged, width=1.0):
    """On a line."""
    places, heights = jnp.asarray(places, float)[:, None], jnp.asarray(heights, float)
    local = Local(places, heights, 0 * places, jnp.full((len(places), 1, 1), 1 / width))
    return Ends(local, jnp.broadcast_to(jnp.asarray(converged), len(places)), Calls())


def line():
    return start_of(tj.Target(lambda x: x, np.zeros(1), bounds=([0], [100])), np.ones(1))[0]


def test_an_end_that_was_cut_short_is_no_summit_and_carries_none_off():
    domain = line().domain
    peaks = with_ends(Peaks.none(jnp.ones(1)), ends_at([10, 20], [0, -2], True), domain)
    peaks = with_ends(peaks, ends_at([19, 14], [-1.5, -1], False), domain)
    assert np.isfinite(peaks.log_mass).sum() == 4
    assert sorted(peaks.local.theta[peaks.weighty, 0]) == [10, 20]
    # One that stands above every summit must be on the way to another.
    peaks = with_ends(peaks, ends_at([50], [1], False), domain)
    assert sorted(peaks.local.theta[peaks.weighty, 0]) == [10, 20, 50]


@pytest.mark.parametrize(("width", "crowded"), [(0.01, True), (2.0, False)])
def test_only_narrow_peaks_make_a_crowd(width, crowded):
    model = line()
    state = Searcher().init(model.prior, jnp.ones(1))
    peaks = with_ends(state.peaks, ends_at(np.arange(10, 70, 10), np.zeros(6), True, width), model.domain)
    assert peaks.weighty.sum() == 6
    assert Coverage().is_crowded(state._replace(peaks=peaks)) == crowded


@pytest.mark.parametrize("places", [[10, 11, 12], [10, 11, 12, 13, 14]])
def test_an_end_between_two_peaks_removes_neither(places):
    domain, heights = line().domain, -0.01 * np.array(places)
    peaks = with_ends(Peaks.none(jnp.ones(1)), ends_at(places[::2], heights[::2], True), domain)
    peaks = with_ends(peaks, ends_at(places[1::2], heights[1::2], True), domain)
    assert sorted(peaks.local.theta[peaks.weighty, 0]) == places[::2]
    assert peaks.hits.sum() == len(places)


@pytest.mark.parametrize(
    ("rivals", "resolution", "many_funnels"),
    [
        ([[15, 40, 70], [20, 55, 85]], [512, 512, 512], True),
        ([[15, 40, 70], [20, 55, 85]], [512, 512, 128], False),
        ([[10, 50, 70], [10, 30, 90]], [512, 512, 512], False),
        ([[50, 70, 10], [90, 10, 30]], [512, 512, 512], False),
    ],
    ids=["unrelated", "a plane covers them", "a scan joins them", "with exchanged labels"],
)
def test_only_unrelated_rivals_keep_a_search_from_ending(rivals, resolution, many_funnels):
    model = start_of(tj.Target(lambda x: x, np.zeros(3), bounds=(np.zeros(3), 100)), np.ones(3))[0]
    state, places = Searcher().init(model.prior, jnp.ones(3)), jnp.array([[10, 50, 90], *rivals], float)
    local = Local(places, jnp.array([0, -2.5, -6.5]), 0 * places, jnp.tile(jnp.eye(3), (3, 1, 1)))
    peaks = with_ends(state.peaks, Ends(local, jnp.ones(3, bool), Calls()), model.domain)
    landscape = Landscape(jnp.array(resolution), jnp.array(True), 50, 50)
    assert Coverage().is_exhausted(state._replace(peaks=peaks), landscape) != many_funnels
