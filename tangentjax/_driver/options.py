"""The atlas's options, and the limits into which a call translates them."""

import dataclasses

import jax

from tangentjax._core import checks
from tangentjax._driver.engine import Engine


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Atlas:
    """Joins Taylor charts of `alpha` into a surrogate, and importance-samples it until the checks pass.

    A budget that is left out grows as the run needs. One that is given is a cap.

    Args:
        order: Of the charts. It drops to 1 where there is no Hessian, or beyond 21 parameters. A bare log
            likelihood is always charted to second order.
        exact: Whether to evaluate `alpha` at every sample, which leaves only Monte Carlo error.
        max_base: The most base points to chart. A longer base is thinned.
        extra_charts: The most points at which refinement may differentiate `alpha`.
        extra_calls: The most calls of `alpha` that refinement may spend on finding where charts are needed.
        audit_calls: The calls of `alpha` that measure the error of the result. If they find it large, the
            run mends it, and as many calls measure it again. 600 if only `extra_calls` is given.
        rounds: The most rounds of refinement before the samples are drawn.
        exact_if_undefined: Whether to evaluate `alpha` at every sample after all, if it proves to be NaN on
            part of the posterior. Charts cannot see such a region, so without this the result is flagged.
        engine: The method's parts, for those who work on it. It may change in any release.
    """

    order: int = 2
    exact: bool = False
    max_base: int = 200
    extra_charts: int | None = None
    extra_calls: int | None = None
    audit_calls: int | None = None
    rounds: int | None = None
    exact_if_undefined: bool = True
    engine: Engine = dataclasses.field(default=Engine(), repr=False)

    def __post_init__(self) -> None:
        checks.one_of("order", self.order, (1, 2))
        checks.one_of("exact", self.exact, (False, True))
        least = {"max_base": 1, "extra_charts": 0, "extra_calls": 0, "audit_calls": 50, "rounds": 0}
        for name, value in least.items():
            if name == "max_base" or getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name), value))

    @property
    def _is_capped(self) -> bool:
        return self.extra_charts is not None or self.extra_calls is not None
