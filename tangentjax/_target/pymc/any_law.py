"""Any other PyMC distribution as a NumPyro one, by PyMC's own density and transform."""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytensor.tensor as pt
from numpyro.distributions import constraints
from pymc.logprob import transforms
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from tangentjax._core.trees import float_dtype
from tangentjax._target.priors import marginals
from tangentjax._target.priors.marginals import LINE, NUM_DRAWS, UNIT, Marginal, Shape
from tangentjax._target.pymc import graphs
from tangentjax._target.pymc.known_laws import Recipe

_QUARTILE_GAP = 1.349  # of a normal law, in deviations
_SUPPORTS = {
    transforms.LogTransform: (0.0, np.inf),
    transforms.LogOddsTransform: UNIT,
    transforms.SimplexTransform: UNIT,
}


def _generators(output: Any, variables: Collection[Any]) -> list[Any]:
    """The sources of any randomness that the model's own variables do not explain."""
    return [x for x in ancestors([output], variables) if x.owner is None and isinstance(x.type, RandomType)]


def _parameters_of(variable: Any, variables: Collection[Any]) -> list[Any]:
    """What the model computes for this law, and for the laws that it is made of, such as a mixture's."""
    found: list[Any] = []
    for part in variable.owner.inputs:
        if part.owner is None:
            continue
        if _generators(part, variables):
            found += _parameters_of(part, variables)
        elif graphs.reads(part, variables):
            found.append(part)
    return list(dict.fromkeys(found))


class _Graphs:
    """One variable's functions, each of some first argument and then of its parameters."""

    def __init__(self, variable: Any, transform: Any, shapes: dict[str, Shape], variables: set[Any]) -> None:
        self.name, self.shape, self.transform = variable.name, shapes[variable.name], transform
        self.parameters = _parameters_of(variable, variables - {variable})
        self._places = [graphs.placeholder(parameter) for parameter in self.parameters]
        self._variable = variable
        (self._alone,) = graphs.replaced([variable], dict(zip(self.parameters, self._places, strict=True)))
        self.is_improper = type(variable.owner.op) in (pm.Flat.rv_type, pm.HalfFlat.rv_type)
        value = graphs.placeholder(variable, self.shape)
        try:
            terms = pm.logp(self._alone, value, warn_rvs=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ValueError(
                f"PyMC gives no log density for {self.name!r} by itself: {error}. Give it a `logp`, or write "
                "it with simpler distributions."
            ) from error
        self.event_dim = len(self.shape) - terms.ndim
        self.log_prob = self._in_jax([value], [graphs.with_shapes_inferred(terms)])
        if transform is not None:
            self.free_shape = shapes[pm.util.get_transformed_name(self.name, transform)]
            z, given = graphs.placeholder(variable, self.free_shape), self._alone.owner.inputs
            self.backward = self._in_jax(
                [z], [transform.backward(z, *given), transform.log_jac_det(z, *given)]
            )
            self.forward = self._in_jax([value], [transform.forward(value, *given)])
            # Of a chain of transforms, the first is the last to act on the way back.
            outer = getattr(transform, "transform_list", [transform])[0]
            is_interval = isinstance(outer, transforms.IntervalTransform)
            ends = outer.get_a_and_b(given)[:2] if is_interval else _SUPPORTS.get(type(outer), LINE)
            self.support = self._in_jax([], [pt.as_tensor(end).astype(variable.dtype) for end in ends])

    def _in_jax(self, first: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        return graphs.in_jax([*first, *self._places], outputs, f"the law of {self.name!r}")

    def find_sampler(self) -> None:
        """For predictive draws. It runs in NumPy, since PyTensor's categorical sampler in JAX is biased."""
        sources = _generators(self._alone, ())
        places = [source.type() for source in sources]
        (output,) = graphs.replaced([self._alone], dict(zip(sources, places, strict=True)))
        self._sampler, self._num_sources = graphs.in_python([*places, *self._places], output), len(places)
        self._lock = threading.Lock()  # a compiled function has one set of buffers

    def draw(self, seed: Any, *parameters: Any) -> np.ndarray:
        """NaN where the law has no sampler."""
        sources = np.random.default_rng(np.asarray(seed)).spawn(self._num_sources)
        given = (np.asarray(x, place.dtype) for x, place in zip(parameters, self._places, strict=True))
        try:
            with self._lock:
                return np.broadcast_to(self._sampler(*sources, *given), self.shape).astype(float)
        except (NotImplementedError, ValueError):
            return np.full(self.shape, np.nan)

    def find_draws(self) -> None:
        """From the prior, in working coordinates. NaN where there are none, as below a flat parent."""
        free, self.draws = self._variable, None
        if self.transform is not None:
            free = self.transform.forward(free, *free.owner.inputs)
        with contextlib.suppress(NotImplementedError, ValueError), warnings.catch_warnings(action="ignore"):
            draws = pm.draw(free, NUM_DRAWS, random_seed=0, mode=graphs.IN_PYTHON)
            self.draws = np.where(np.isfinite(draws), draws, np.nan)
            below, centre, above = np.nanquantile(self.draws, [0.25, 0.5, 0.75], 0)
            self.moments = centre, np.where(above > below, (above - below) / _QUARTILE_GAP, np.nan)


class AnyLaw(dist.Distribution):
    def __init__(self, of: _Graphs, *parameters: Any) -> None:
        # A function hides these from whatever looks for the law's arrays.
        self._of, self.parameters, self.is_improper = lambda: of, parameters, of.is_improper
        split = len(of.shape) - of.event_dim
        super().__init__(of.shape[:split], of.shape[split:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Any) -> jax.Array:
        return jnp.asarray(self._of().log_prob(value, *self.parameters)[0])

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        of, blank = self._of(), jax.ShapeDtypeStruct(self.shape(), float_dtype())
        return jax.pure_callback(
            lambda *arguments: of.draw(*arguments).astype(blank.dtype),
            blank,
            jax.random.key_data(key),
            *self.parameters,
            vmap_method="sequential",
        )

    def own_marginal(self) -> Marginal:
        of, given = self._of(), self.parameters
        if isinstance(of.transform, transforms.CircularTransform):
            circle = marginals.uniform(-math.pi, math.pi, of.shape)._replace(is_circular=True)
            return marginals.with_density(circle, self.log_prob)
        chart = marginals.affine(0.0, 1.0, of.shape)
        if of.transform is not None:
            chart = Marginal(
                of.free_shape,
                lambda z: of.backward(z, *given)[0],
                lambda x: of.forward(x, *given)[0],
                lambda z: jnp.sum(of.backward(z, *given)[1]),
                None,
                chart.moments,
                support=tuple(of.support(*given)),
            )
        return marginals.with_density(chart, self.log_prob)._replace(
            moments=lambda: (np.nan, np.nan) if of.draws is None else of.moments,
            draws=None if of.draws is None else lambda: of.draws,
        )


def recipe_for(
    variable: Any, transform: Any, is_free: bool, shapes: dict[str, Shape], variables: set[Any]
) -> Recipe:
    of = _Graphs(variable, transform, shapes, variables)
    if is_free:
        of.find_draws()
    else:
        of.find_sampler()
    return Recipe(functools.partial(AnyLaw, of), of.parameters, is_known=False)
