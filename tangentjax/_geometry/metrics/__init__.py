"""The curvature that each kind of likelihood gives to the parameters."""

from tangentjax._geometry.metrics.gauss_newton import GaussNewton
from tangentjax._geometry.metrics.generalised import GeneralisedGaussNewton
from tangentjax._geometry.metrics.metric import Metric
from tangentjax._geometry.metrics.quasi_newton import QuasiNewton
from tangentjax._target.model import Model

METRICS: tuple[Metric, ...] = (GaussNewton(), GeneralisedGaussNewton(), QuasiNewton())


def metric_of(model: Model) -> Metric:
    """The first that suits it."""
    return next(metric for metric in METRICS if metric.suits(model))
