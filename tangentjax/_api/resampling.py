"""New draws and the density of a posterior that has many parameters, and so no atlas."""

import jax

from tangentjax._api import regimes
from tangentjax._core.batching import Batcher
from tangentjax._core.progress import Progress
from tangentjax._core.stages import stage
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import Request
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import Base, thin
from tangentjax._posterior.draws import Draws
from tangentjax._target.model import Model
from tangentjax._target.target import user_log_density

_STARTS = 200


@stage
def _starts(key: jax.Array, model: Model, flat: jax.Array) -> Base:
    """Without the weights, so that a faint mode has starts too."""
    return Base(jax.vmap(model.coordinates.from_user)(thin(key, Base(flat), _STARTS).points))


def draw(key: jax.Array, model: Model, flat: jax.Array, count: int, batcher: Batcher) -> Draws:
    evaluator, base = Evaluator(model, batcher), _starts(key, model, flat)
    regime, _ = regimes.choose(evaluator, base.points[0], Atlas(), None, count)
    regimes.require(regime, evaluator, Atlas(), len(base.points), count)
    request = Request(key, evaluator, base.points[0], base, None, Atlas(), count)
    return regimes.solve(regime, request, Progress(False))[0]


@stage
def log_densities(model: Model, points: jax.Array) -> jax.Array:
    """At (n, layout.size) points of the user's, before the division by the evidence."""
    return Evaluator(model).map(user_log_density, points)[0]
