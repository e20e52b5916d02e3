"""A target as functions of one flat vector of working coordinates, which is all that the later stages see."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from tangentjax._core.trees import record, static
from tangentjax._target.likelihoods.likelihood import Likelihood
from tangentjax._target.likelihoods.observations import OfLikelihood, Report
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout
from tangentjax._tracing.aside import Aside
from tangentjax._tracing.flow import factorises, operations
from tangentjax._tracing.precision import calls_back
from tangentjax._tracing.probe import work_of
from tangentjax._tracing.program import Program, programs_in

FEW_PARAMETERS = 32  # beyond which importance sampling in one flat vector collapses
_SLIGHT_WORK = 5000
_DEAR_OPERATIONS = 100_000


def nan_to_impossible(log_density: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


@record
class Prior:
    """The working box and the prior on it: cheap, and so never approximated."""

    domain: Domain
    function: Program | None  # the log density, Jacobian included; None if it is flat on the box
    moments: jax.Array | None  # (2, size): the centre and the spread, where the box does not give them
    rows: Program | None = None  # of a GaussianPrior: its whitened residual
    cube: tuple[Program, Program] | None = None  # of a QuantilePrior: the maps from and to the unit cube
    draws: jax.Array | None = None  # (n, size), if it may have modes of its own; NaN where they are unknown
    factors: tuple[Program, Program] | None = (
        None  # of a product yet to be normalised: `prior` and `log_prior`
    )
    sizes: tuple[int, ...] = static(default=())  # of the sites or leaves, in order, if they are known
    improper: tuple[str, ...] = static(default=())  # a program's sites that say so of themselves

    @property
    def centre(self) -> jax.Array:
        """(size,): the rough location on each axis, NaN where it is unknown."""
        if self.moments is not None:
            return self.moments[0]
        return jnp.where(self.domain.bounded, self.domain.lower + self.domain.width / 2, jnp.nan)

    @property
    def spread(self) -> jax.Array:
        """(size,): the rough standard deviation on each axis, NaN where it is unknown."""
        if self.moments is not None:
            return self.moments[1]
        return jnp.where(self.domain.bounded, self.domain.width / 12**0.5, jnp.nan)

    def log_smooth(self, theta: jax.Array) -> jax.Array:
        """The log prior without the bounds."""
        if self.function is None:
            return -self.domain.log_volume()
        return self.function(self.domain.wrap(theta))

    def log_density(self, theta: jax.Array) -> jax.Array:
        return jnp.where(self.domain.contains(theta), nan_to_impossible(self.log_smooth(theta)), -jnp.inf)


@record
class Model:
    alpha: Program  # (size,) to (likelihood.ambient.size,)
    likelihood: Likelihood
    prior: Prior
    coordinates: Coordinates
    layout: Layout = static()  # the user's
    derivatives: str = static()  # "forward", "reverse", "differences" or "given"
    highest_order: int = static()
    nests: bool = static()  # whether second derivatives come from autodiff, not from differences
    can_reverse: bool = static()
    call_bytes: int = static()  # working memory of one call of alpha
    epsilon: float = static()  # the precision that alpha computes in
    repaired: bool = static(default=False)  # whether alpha has points where plain autodiff gives NaN
    rounded_data: bool = static(default=False)  # whether they came in float32, and the model is in float64
    most_passes: int = static(default=2**30)  # derivative directions that fit in memory at once
    is_double: bool = static(default=False)  # whether its code was written for float64, as PyMC's is
    observer: Aside | None = None  # an `Observer`, unless the likelihood holds all that is known of the data

    @property
    def size(self) -> int:
        """The number of working coordinates."""
        return len(self.domain.periodic)

    @property
    def domain(self) -> Domain:
        return self.prior.domain

    @property
    def callable_anywhere(self) -> bool:
        return self.derivatives != "given"

    @property
    def is_foreign(self) -> bool:
        """Whether `alpha` calls a `BlackBox`."""
        return bool(self.alpha.code.foreign)

    @property
    def workers(self) -> int:
        """The calls that can run at once."""
        return max((each.workers for each in self.alpha.code.foreign), default=1)

    @property
    def observer_calls_back(self) -> bool:
        """Whether `observe` may run Python code beyond that of `alpha`."""
        return self.observer is not None and calls_back(self.observer.held)

    @property
    def is_cheap(self) -> bool:
        """Whether a call takes some microseconds at most. Sizes say nothing of what foreign code does."""
        return (
            sum(work_of(program.code) for program in programs_in(self)) <= _SLIGHT_WORK and not self.is_dear
        )

    @property
    def operations(self) -> float:
        """Roughly those of one call; infinite if they cannot be known."""
        return sum(operations(program.code) for program in programs_in(self))

    @property
    def is_dear(self) -> bool:
        """Whether a call may take more than some tens of microseconds."""
        return self.operations > _DEAR_OPERATIONS or any(factorises(each.code) for each in programs_in(self))

    def predict(self, theta: jax.Array) -> jax.Array:
        """The expensive part."""
        return self.alpha(self.domain.wrap(theta))

    def log_fit(self, theta: jax.Array) -> jax.Array:
        """The log likelihood less its constant; NaN where the model is undefined."""
        return self.likelihood.log_fit(self.predict(theta), self.domain.wrap(theta))

    def observe(self, theta: jax.Array, key: jax.Array) -> Report:
        """Datum by datum, for one call of the model."""
        observer = self.observer or OfLikelihood(self.likelihood)
        return observer(self.predict(theta), self.domain.wrap(theta), key)

    def log_density(self, theta: jax.Array) -> jax.Array:
        """The log posterior less that constant. `alpha` is never called outside the bounds.

        `jax.grad` works on it, in `theta` and in every array of the model, if either mode works on `alpha`.
        """
        point = self.domain.wrap(self.domain.clip(theta))
        if self.derivatives == "forward" and not self.can_reverse:
            prediction = _by_forward_mode(self.alpha, point, self.likelihood.counts)
        else:
            prediction = self.alpha(point)
        return nan_to_impossible(self.likelihood.log_fit(prediction, point) + self.prior.log_density(theta))


@jax.custom_jvp
def _by_forward_mode(alpha: Program, theta: jax.Array, counts: Any) -> jax.Array:
    """`alpha(theta)` with a derivative that can be transposed, and is zero where a point is excluded."""
    return alpha(theta)


def _through_jacobians(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    *inputs, counts = primals
    leaves, structure = jax.tree.flatten(inputs)
    prediction = inputs[0](inputs[1])
    change = jnp.zeros_like(prediction)
    for index, tangent in enumerate(jax.tree.leaves(tangents[:2])):
        if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
            continue

        def moved(step: jax.Array, axis: complex, index: int = index) -> jax.Array:
            leaf = leaves[index] + axis * step.reshape(jnp.shape(leaves[index]))
            alpha, theta = jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])
            return jnp.where(counts, alpha(theta), 0)

        parts = [(1, tangent.real), (1j, tangent.imag)] if jnp.iscomplexobj(tangent) else [(1, tangent)]
        for axis, part in parts:
            change += (jax.jacfwd(moved)(jnp.zeros(part.size, part.dtype), axis) * part.ravel()).sum(1)
    return prediction, change


_by_forward_mode.defjvp(_through_jacobians, symbolic_zeros=True)
