"""The posterior that the user wants."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import checks
from .._core.stages import stage
from .._core.status import raise_if_fatal
from .._core.trees import PyTree, float_dtype, is_traced
from . import probe, validation
from .blackbox import Table
from .domain import Domain
from .function import Function
from .layout import Layout, as_arrays
from .likelihoods import Gaussian, Poisson, StudentT
from .model import Model, Prior
from .observation import Ambient, Observation

_TRACED = (
    *("_alpha", "_data", "_sigma", "_cov_factor", "_bounds", "_log_prior"),
    *("_likelihood", "_exclude", "_signature"),
)
_STATIC = ("_names", "_periodic", "_derivatives")
_find_faults = stage(validation.find_faults, static_argnames="are_counts")


@jax.tree_util.register_pytree_node_class
class Target:
    """A posterior proportional to `exp(-|(alpha(theta) - data) / sigma|^2 / 2)` times a prior.

    Args:
        alpha: A jittable function, or callable pytree, from the parameters (a scalar, array or pytree) to a
            prediction (likewise; real or complex). None if `upsample` is to be given `Tangents`.
        data: The observation, shaped like the prediction. Zero if left out.
        sigma: The noise's standard deviation: one number, one a point, or a function of the parameters.
            For complex data it is that of the real part and of the imaginary part. One if left out.
        cov: The noise's full covariance, in place of `sigma`.
        bounds: `(lower, upper)`, each one number or shaped like the parameters. Entries may be infinite.
        log_prior: A cheap function of the parameters. Flat within the bounds if left out.
        likelihood: `StudentT(dof)` or `Poisson()`. Gaussian if left out.
        exclude: True at the data points to leave out, as is the mask of a NumPy masked array.
        periodic: Names, or indices into an array, of the parameters whose bounds are one period.
        names: A name for each parameter, if they are in one array.
        signature: +1 or -1 for each data point, for an indefinite ambient metric.
        derivatives: "forward", "reverse", "differences", or "auto" for the cheapest that works.
    """

    def __init__(
        self,
        alpha: Callable[[Any], Any] | None,
        data: PyTree = None,
        sigma: PyTree = None,
        *,
        cov: Any = None,
        bounds: Any = None,
        log_prior: Callable[[Any], Any] | None = None,
        likelihood: StudentT | Poisson | None = None,
        exclude: PyTree = None,
        periodic: Sequence[str | int] = (),
        names: Sequence[str] | None = None,
        signature: PyTree = None,
        derivatives: str = "auto",
    ) -> None:
        checks.one_of("derivatives", derivatives, ("auto", "forward", "reverse", "differences"))
        _check_noise(data, sigma, cov, likelihood, signature)
        self._alpha = None if alpha is None else Function.wrap("alpha", alpha)
        self._log_prior = None if log_prior is None else Function.wrap("log_prior", log_prior)
        data, self._exclude = validation.split_masked(validation.numeric("data", data), exclude)
        self._data = validation.on_device(data)
        if callable(sigma):
            self._sigma = Function.wrap("sigma", sigma)
        else:
            self._sigma = validation.on_device(validation.numeric("sigma", 1.0 if sigma is None else sigma))
        self._cov_factor = None if cov is None else validation.factor_cov(cov, self._exclude)
        self._bounds = validation.read_bounds(bounds)
        self._likelihood = Gaussian() if likelihood is None else likelihood
        self._signature = validation.on_device(validation.numeric("signature", signature))
        self._names = validation.read_names(names)
        self._periodic = validation.read_periodic(periodic)
        self._derivatives = derivatives
        raise_if_fatal(faults(self))

    def log_density(self, theta: PyTree) -> jax.Array:
        """The normalised log likelihood plus the log prior; -inf outside the bounds or where `alpha` is NaN.

        It can be jitted, vmapped and differentiated, and so passed to another sampler as it is.
        """
        theta = as_arrays(theta)
        layout = layout_of(self, theta)
        return _log_density(bind(self, layout), layout.flatten("theta", theta))

    def __repr__(self) -> str:
        alpha = None if self._alpha is None else self._alpha.unwrap()
        shapes = jax.tree.map(jnp.shape, self._data)
        return f"Target({getattr(alpha, '__name__', type(alpha).__name__)}, data of shape {shapes})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(getattr(self, name) for name in _TRACED), tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, options: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Target":
        self = object.__new__(cls)
        vars(self).update(zip(_TRACED + _STATIC, (*leaves, *options), strict=True))
        return self


def _check_noise(data: Any, sigma: Any, cov: Any, likelihood: Any, signature: Any) -> None:
    if not isinstance(likelihood, StudentT | Poisson | None):
        raise TypeError(
            f"`likelihood` must be tj.StudentT(dof), tj.Poisson() or None, but is {likelihood!r}."
        )
    if cov is not None and (sigma is not None or likelihood is not None or signature is not None):
        raise ValueError("`cov` cannot be combined with `sigma`, `likelihood` or `signature`. Drop one.")
    if callable(cov):
        raise TypeError(
            "`cov` must be a fixed matrix. For noise that depends on the parameters, use `sigma`."
        )
    if isinstance(likelihood, Poisson) and (sigma is not None or data is None):
        raise ValueError("A Poisson `likelihood` needs the counts as `data`, and takes no `sigma`.")
    if not is_traced(signature) and any(np.any(np.abs(x) != 1) for x in jax.tree.leaves(signature)):
        raise ValueError("`signature` must be +1 or -1 at every data point.")


@jax.jit
def _log_density(model: Model, theta: jax.Array) -> jax.Array:
    def value(model: Model, theta: jax.Array) -> jax.Array:
        return model.log_density(theta) + model.observation.log_fixed(theta)

    if model.can_reverse or model.derivatives != "forward":
        return value(model, theta)

    # Other samplers call jax.grad, which a forward-only model cannot serve without this rule.
    @jax.custom_jvp
    def with_gradient(theta: jax.Array, model: Model) -> jax.Array:
        return value(model, theta)

    @with_gradient.defjvp
    def _(primals: tuple[jax.Array, Model], tangents: tuple[jax.Array, Model]) -> tuple[jax.Array, jax.Array]:
        theta, model = primals
        return value(model, theta), (jax.jacfwd(value, 1)(model, theta) * tangents[0]).sum()

    return with_gradient(theta, model)


def faults(target: Target) -> jax.Array:
    sigma = None if isinstance(target._sigma, Function) else target._sigma
    are_counts = isinstance(target._likelihood, Poisson)
    return _find_faults(target._data, sigma, target._cov_factor, target._bounds, target._exclude, are_counts)


def layout_of(target: Target, example: PyTree) -> Layout:
    return Layout.of(example, target._names, target._periodic)


def bind(target: Target, layout: Layout, table: Table | None = None) -> Model:
    """The flat model, once the structure of the parameters is known."""
    if (target._alpha is None) == (table is None):
        raise ValueError(
            "Give either a function as the target's `alpha`, or alpha=None there and `Tangents` as the base "
            "of `upsample`."
        )
    if any(layout.periodic):
        sides = target._bounds or (np.array(-np.inf), np.array(np.inf))
        ends = jnp.stack([layout.broadcast("bounds", side) for side in sides])
        if not is_traced(ends) and not np.isfinite(np.asarray(ends)[:, list(layout.periodic)]).all():
            raise ValueError("A `periodic` parameter needs finite `bounds` that span one period. Give them.")
    return _bind(target, target._alpha or Function.wrap("alpha", table), layout, table is not None)  # type: ignore[arg-type]


@stage(static_argnums=(2, 3))
def _bind(target: Target, alpha: Function, layout: Layout, tabulated: bool) -> Model:
    lower, upper = target._bounds or (jnp.array(-jnp.inf), jnp.array(jnp.inf))
    domain = Domain(layout.broadcast("bounds", lower), layout.broadcast("bounds", upper), layout.periodic)
    point = jax.ShapeDtypeStruct((layout.size,), float_dtype())
    try:
        prediction = jax.eval_shape(lambda theta: alpha(layout.unflatten(theta)), point)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace `alpha`. Write it with jax.numpy and without branches on the parameters, or "
            "wrap it as tj.BlackBox(alpha, like=data)."
        ) from error
    ambient = Ambient.of(prediction, target._data)

    def predict(theta: jax.Array) -> jax.Array:
        return ambient.flatten(alpha(layout.unflatten(theta)))

    if tabulated:
        mode, can_reverse, order = "given", True, 1 + (alpha.unwrap().hessian is not None)
    else:
        mode, can_reverse = probe.choose_derivatives(predict, point, ambient.size, target._derivatives)
        # In reverse mode a NaN at an excluded point would spread to the whole gradient.
        can_reverse &= mode != "forward" or target._exclude is None
        order = 2
    nests = tabulated or (mode == "forward" and probe.nests_forward(predict, point, target._derivatives))
    types = [leaf.dtype for leaf in jax.tree.leaves(prediction) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return Model(
        alpha,
        _observe(target, ambient, layout),
        Prior(domain, target._log_prior, None if target._log_prior is None else layout),
        layout,
        mode,
        order,
        nests,
        can_reverse,
        probe.call_bytes(predict, point),
        max(float(jnp.finfo(dtype).eps) for dtype in [*types, float_dtype()]),
    )


def _observe(target: Target, ambient: Ambient, layout: Layout) -> Observation:
    data = jnp.zeros(ambient.size) if target._data is None else ambient.flatten(target._data)
    sigma = target._sigma if isinstance(target._sigma, Function) else ambient.spread("sigma", target._sigma)
    excluded = None if target._exclude is None else ambient.spread("exclude", target._exclude)
    if excluded is not None:
        data = jnp.where(excluded, 1, data)
        sigma = sigma if isinstance(sigma, Function) else jnp.where(excluded, 1, sigma)
    if isinstance(target._likelihood, Poisson) and any(ambient.is_complex):
        raise ValueError("A Poisson `likelihood` needs `alpha` to return real expected counts.")
    return Observation(
        data,
        sigma,
        None if target._cov_factor is None else ambient.real_factor(target._cov_factor),
        excluded,
        None if target._signature is None else ambient.spread("signature", target._signature),
        target._likelihood,
        ambient,
        layout,
    )
