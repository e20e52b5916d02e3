"""A new likelihood, kind of start and surrogate, each as docs/architecture.md says to write it."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import tangentjax as tj
from tangentjax._core.linalg import num_terms, taylor_terms
from tangentjax._core.trees import record, settings
from tangentjax._driver.engine import Engine
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._search.optimiser.multistart import SLOTS, STEPS, Starts
from tangentjax._search.search import Searcher
from tangentjax._search.starts.kind import StartKind
from tangentjax._surrogate.surrogate import Surrogate
from tangentjax._target.likelihoods.noise import NoiseLaw
from tangentjax._target.model import Model

from . import known
from .known import DATA, KEY, TIMES, Exact, check_evidence, check_standard_normal, decay_target, sample


@record
class LogNormal(NoiseLaw):
    def residual(self, prediction, data, sigma):
        return jnp.log(prediction / data) / sigma

    def log_constant(self, data, sigma):
        return -jnp.log(data * sigma * np.sqrt(2 * np.pi).item())


def test_a_new_likelihood():
    exact = Exact(lambda a, b: stats.lognorm.logpdf(DATA, 0.3, scale=a * np.exp(-b * TIMES)).sum(1))
    result = sample(decay_target(sigma=0.3, likelihood=LogNormal()))
    exact.check(result)
    check_evidence(result, exact.log_evidence)


@settings
class Hints(StartKind):
    points: tuple[tuple[float, ...], ...]

    name = "hints"

    def init(self, size):
        return jnp.array(False)  # whether they have been tried

    def is_due(self, search, effort):
        return ~self.recall(search)

    def propose(self, unit, search, evaluator, effort):
        theta = jnp.resize(jnp.array(self.points), (SLOTS, search.size))
        starts = Starts.free(theta, STEPS * (jnp.arange(SLOTS) < len(self.points)))
        return self.remember(search, jnp.array(True)), starts


def test_a_new_kind_of_start_finds_a_needle_and_is_kept_in_a_checkpoint(tmp_path):
    centres, widths = np.array([[0.0, 0.0], [3.1, -2.7]]), np.array([[0.5], [1e-5]])

    def log_likelihood(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    target = tj.Target.from_log_likelihood(log_likelihood, bounds=(np.full(2, -4.0), 4))
    searcher = Searcher(kinds=(*Searcher().kinds, Hints(points=((3.10001, -2.70001),))))
    result = sample(target, method=tj.Atlas(engine=Engine(searcher=searcher)), checkpoint=tmp_path / "run")
    assert result.diagnostics.num_modes == 2
    check_evidence(result, np.log(2 / 64))
    with np.load(tmp_path / "run") as saved:
        assert saved["search/memory/hints"]


@settings
class Quadratic(Surrogate):
    name: str = "quadratic"

    def init(self, size, scores):
        return jnp.zeros(num_terms(size, 2))

    def train(self, key, state, lesson, context):
        root = jnp.sqrt(lesson.examples.weights(lesson.filled))
        terms, values = taylor_terms(lesson.examples.x), jnp.where(root > 0, lesson.examples.log_fit, 0)
        return jnp.linalg.lstsq(terms * root[:, None], values * root)[0]

    def predict(self, state, x, theta, context):
        return taylor_terms(x) @ state, jnp.zeros(())


def test_a_new_surrogate_takes_over_where_it_is_better_than_the_charts(tmp_path):
    def rippled(x):
        """Nearly normal, but its derivatives are no guide."""
        return jax.scipy.stats.norm.logpdf(x).sum() + 1e-3 * jnp.sin(3000 * x).sum()

    target, count = tj.Target.from_log_likelihood(rippled, bounds=(np.full(2, -6.0), 6)), 60_000
    method = tj.Atlas(engine=Engine(surrogates=(Quadratic(),)), extra_charts=0)
    base = np.random.default_rng(0).standard_normal((200, 2))
    result = tj.upsample(KEY, target, base, count, method=method, max_evaluations=known.AMPLE_BUDGET)
    check_standard_normal(result, lambda x: x)
    assert 0 < result._atlas.stand_in.true_share < 0.1 < result._atlas.true_share
    result.save(tmp_path / "fit")
    check_standard_normal(tj.load(tmp_path / "fit", target=target).draw(KEY, 5000), lambda x: x)


def test_every_call_of_the_model_goes_through_the_evaluator(monkeypatch):
    inside, calls, plain = [], [], Evaluator.map

    def watched(self, *arguments, **options):
        inside.append(True)
        try:
            return plain(self, *arguments, **options)
        finally:
            inside.pop()

    def counted(method):
        def call(self, theta):
            calls.append(bool(inside) or "".join(traceback.format_stack(limit=4)))
            return method(self, theta)

        return call

    def use(key):
        target = decay_target(lambda x: known.decay(x) + 0.0 * x[0] ** 5)  # which no other test has traced
        result = tj.sample(key, target, known.INIT, 25_000, max_evaluations=10**5)
        chain = tj.sample(key, target, known.INIT, 1000, method=tj.Projection())
        return result.draw(key, 100).predict(key), result.log_density(known.INIT), chain.samples

    monkeypatch.setattr(Evaluator, "map", watched)
    for name in ("predict", "log_density"):
        monkeypatch.setattr(Model, name, counted(getattr(Model, name)))
    jax.eval_shape(use, KEY)
    assert len(calls) > 6 and set(calls) == {True}
