"""emcee's samplers and backends, with their names and their burn-in."""

from typing import Any

import numpy as np

from tangentjax._core.status import warn
from tangentjax._readers.source import Entry, Source

_REFERENCE_SHARE = 0.25  # the end of the run, against which earlier steps are judged
_STANDARD_ERRORS = 3  # by which a settled ensemble's means may differ from the reference
_MARGIN = 2  # a transient decays slowly, and outlasts the step at which it can no longer be seen
_QUARTILE_RANGE = 1.349  # of the standard normal


def read_emcee(sampler: Any) -> Source:
    if not hasattr(sampler, "get_chain"):  # one state
        return Source([Entry("", np.asarray(sampler.coords))])
    if not sampler.iteration:
        return Source([])
    chain = np.asarray(sampler.get_chain())
    steps, walkers, size = chain.shape
    flat = chain.reshape(-1, size)
    settled = first_settled_step(chain, np.asarray(sampler.get_log_prob()))
    if settled > steps / 2:
        warn(
            f"The emcee ensemble drifts for {settled:,} of its {steps:,} steps, so it may not have reached "
            "the posterior, and `Projection` would be wrong. Run it for longer, or use Atlas."
        )
    burn_in = walkers * min(_MARGIN * settled, (settled + steps) // 2)
    if not getattr(sampler, "params_are_named", False):
        return Source([Entry("", flat)], burn_in=burn_in)
    named = [Entry(name, flat[:, index]) for name, index in sampler.parameter_names.items()]
    in_order = [Entry(str(index), column) for index, column in enumerate(flat.T)]
    return Source(named, in_order=in_order, burn_in=burn_in)


def first_settled_step(chain: np.ndarray, log_density: np.ndarray) -> int:
    """The first step at which the ensemble looks like the run's end, in place, spread and density.

    In equilibrium the walkers at one step are independent (Goodman and Weare 2010), so their mean has a
    known error whatever the autocorrelation. The shapes are (steps, walkers, s) and (steps, walkers).
    """
    steps, walkers, _ = chain.shape
    end = slice(int((1 - _REFERENCE_SHARE) * steps), None)
    offsets = chain - chain[end].mean((0, 1))
    series = [(x.mean(1), x[end].std((0, 1))) for x in (offsets, np.abs(offsets))]
    if np.isfinite(log_density[end]).all():
        # By quartiles, so that a stuck walker does not hide the others' climb.
        scale = np.subtract(*np.quantile(log_density[end], [0.75, 0.25])) / _QUARTILE_RANGE
        series.append((log_density.mean(1)[:, None], np.array([scale])))
    settled = np.ones(steps, bool)
    for means, scale in series:
        near = np.abs(means - means[end].mean(0)) <= _STANDARD_ERRORS * scale / np.sqrt(walkers)
        settled &= (near | (scale == 0)).all(1)
    return int(settled.argmax()) if settled.any() else steps - 1
