"""A request with many parameters, as a run of the chains."""

from collections.abc import Callable

import jax
import numpy as np

from tangentjax._driver.request import Request
from tangentjax._posterior.draws import Draws
from tangentjax._transport import verdict
from tangentjax._transport.course import Task, Terms
from tangentjax._transport.line import Line
from tangentjax._transport.sampler import Journey


def _terms(request: Request) -> Terms:
    return request.engine.transport.terms(request.evaluator, request.budget, request.num_samples)


def begin(request: Request) -> Journey:
    key, model, given = jax.random.fold_in(request.key, 0), request.model, (request.init, request.base)
    return request.engine.transport.start(
        key, model, Line.of(model.domain), given, _terms(request), request.trust_init, request.num_samples
    )


def complete(
    request: Request, journey: Journey | None = None, watch: Callable[[Journey], None] = lambda _: None
) -> Draws:
    """Carries a run on to its end. `watch` sees it after each leg."""
    key, terms, line = jax.random.fold_in(request.key, 1), _terms(request), Line.of(request.model.domain)
    journey = request.engine.transport.run(
        key, request.evaluator, line, terms, journey or begin(request), watch
    )
    return verdict.conclude(*journey, terms, request.num_samples)


def reopen(request: Request, journey: Journey, old_budget: int) -> Journey:
    """Under another budget, a run that it binds warms up on from where its chains are, and draws anew."""
    course, budget = journey.course, int(request.budget)
    if budget == old_budget or (course.task == Task.DONE and 2 * course.spent < old_budget):
        return journey
    sampler, blank = request.engine.transport, begin(request)
    if course.task == Task.EXPLORE:
        return journey._replace(
            course=course._replace(limit=blank.course.limit, warm_limit=blank.course.warm_limit)
        )
    course = course._replace(
        origin=course.ensemble if course.strata.number == 1 else course.origin,
        strata=course.strata._replace(current=np.int32(0)),  # type: ignore[arg-type]
        results=blank.course.results,
    )
    return Journey(sampler.warmup.entered(course, _terms(request)), blank.store)
