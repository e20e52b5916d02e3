"""The posterior that the user wants, and its binding to working coordinates."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core import checks
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, raise_if_fatal
from tangentjax._core.trees import PyTree, T, float_dtype, is_traced
from tangentjax._target import starts, validation
from tangentjax._target.cube.transform import PriorTransform
from tangentjax._target.likelihoods import joint, measurements
from tangentjax._target.likelihoods import splitting as observing
from tangentjax._target.likelihoods.covariance import check_definite
from tangentjax._target.likelihoods.measurements import Measurements
from tangentjax._target.likelihoods.noise import NoiseLaw
from tangentjax._target.likelihoods.splitting import Split
from tangentjax._target.model import FEW_PARAMETERS, Model
from tangentjax._target.priors import laws, merging, spaces
from tangentjax._target.priors.spaces import Space
from tangentjax._target.space.layout import Layout, array_module, as_arrays
from tangentjax._target.space.parameters import Parameters
from tangentjax._target.tangents import Table
from tangentjax._tracing import flow, precision, probe
from tangentjax._tracing.aside import Aside
from tangentjax._tracing.function import Function
from tangentjax._tracing.repair import repaired

_MEASURED = ("_data", "_sigma", "_cov_factor", "_likelihood", "_exclude", "_signature")
_TRACED = ("_alpha", *_MEASURED, "_bounds", "_prior", "_log_prior", "_hints")
_STATIC = ("_source", "_axes", "_names", "_periodic", "_derivatives", "_normalises")


@jax.tree_util.register_pytree_node_class
class Target:
    """A posterior proportional to `exp(-|(alpha(theta) - data) / sigma|^2 / 2)` times a prior.

    Args:
        alpha: A jittable function, or callable pytree, from the parameters (a scalar, array or pytree) to a
            prediction (likewise; real or complex). None if `upsample` is to be given `Tangents`.
        data: The observation, shaped like the prediction. Zero if left out.
        sigma: The noise's standard deviation: one number, one a point, or a function of the parameters.
            For complex data it is that of the real part and of the imaginary part. One if left out.
        cov: The noise's full covariance, in place of `sigma`: a matrix, or a function of the parameters.
        prior: A pytree that gives the parameters' structure, bounds and normalised density. Each leaf is a
            NumPyro or frozen SciPy distribution, a `(low, high)` pair, a number that fixes it, or a
            `PriorTransform`.
        bounds: In place of `prior`: `(lower, upper)`, each one number or shaped like the parameters. Entries
            may be infinite, and equal ones fix a parameter.
        log_prior: A cheap function of the parameters, which multiplies `prior`. With `bounds` it is the
            whole prior, which is otherwise flat.
        likelihood: `StudentT`, `Poisson`, `Binomial`, `NegativeBinomial` or `Censored`, or a cheap function
            of `(prediction, data, parameters)` that gives each datum's log likelihood. Gaussian if left out.
        exclude: True at the data points to leave out, as is a mask on `data`, `sigma` or `cov`.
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
        prior: PyTree = None,
        bounds: Any = None,
        log_prior: Callable[[Any], Any] | None = None,
        likelihood: NoiseLaw | Callable[[Any, Any, Any], Any] | None = None,
        exclude: PyTree = None,
        periodic: Sequence[str | int] = (),
        names: Sequence[str] | None = None,
        signature: PyTree = None,
        derivatives: str = "auto",
    ) -> None:
        checks.one_of("derivatives", derivatives, ("auto", "forward", "reverse", "differences"))
        if prior is not None and bounds is not None:
            raise ValueError(
                "`prior` gives the bounds too, so drop `bounds`. To cut a distribution short, use a "
                "truncated one, or a `log_prior` that is -inf outside."
            )
        if isinstance(log_prior, PriorTransform):
            raise TypeError("A PriorTransform is no log density. Pass it as `prior=`.")
        if isinstance(prior, PriorTransform) and names is None:
            names = prior.names
        self._source = (
            "alpha"  # what `_alpha` is: that, a "log_likelihood", a NumPyro "model" or "joint" parts
        )
        self._alpha: Any = None if alpha is None else Function.wrap("alpha", alpha)
        self._log_prior = None if log_prior is None else Function.wrap("log_prior", log_prior)
        found = measurements.read(Measurements(data, sigma, cov, likelihood, exclude, signature))  # type: ignore[arg-type]
        self._data, self._sigma, self._cov_factor = found.data, found.sigma, found.cov_factor
        self._likelihood, self._exclude, self._signature = found.likelihood, found.exclude, found.signature
        self._prior = None if prior is None else laws.read(prior, may_be_improper=log_prior is not None)
        self._bounds, self._axes = validation.read_bounds(bounds)
        self._names = validation.read_names(names)
        self._periodic = validation.read_periodic(periodic)
        self._derivatives = derivatives
        self._normalises = True  # the product of `prior` and `log_prior`, unless the caller does
        self._hints: Any = None  # (n, layout.size) places for the search to try, NaN where anywhere will do
        self._models: dict[Any, Model] = {}
        raise_if_fatal(faults(self))

    @classmethod
    def from_log_likelihood(
        cls,
        log_likelihood: Callable[[Any], Any],
        *,
        prior: PyTree = None,
        bounds: Any = None,
        log_prior: Callable[[Any], Any] | None = None,
        periodic: Sequence[str | int] = (),
        names: Sequence[str] | None = None,
        derivatives: str = "auto",
    ) -> "Target":
        """A target from any log likelihood. Where it has a prediction, `Target` itself needs fewer calls.

        Args:
            log_likelihood: A JAX function or a `BlackBox`, from the parameters to one number.

        The other arguments are those of `Target`.
        """
        function = Function.wrap("log_likelihood", log_likelihood)
        options = {"periodic": periodic, "names": names, "derivatives": derivatives}
        self = cls(None, prior=prior, bounds=bounds, log_prior=log_prior, **options)  # type: ignore[arg-type]
        self._source, self._alpha = "log_likelihood", function
        return self

    @classmethod
    def from_numpyro(cls, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Target":
        """A target from a NumPyro program. Its samples hold every latent and deterministic site by name.

        Args:
            model: The program, whose latent sites must be continuous.
            *args: Its arguments, as for `MCMC.run`.
            **kwargs: Its keyword arguments.
        """
        if not callable(model):
            raise TypeError(f"`model` must be a NumPyro program, not {type(model).__name__}.")
        self = cls(None)
        self._source, self._alpha = "model", Function.hold(functools.partial(model, *args, **kwargs))
        if not is_traced([*args, *kwargs.values()]):
            bind(self, None)  # so that a program that cannot serve is refused now
        return self

    @classmethod
    def from_pymc(cls, model: Any, *, var_names: Sequence[str] | None = None) -> "Target":
        """A target from a PyMC model. Its samples hold its free and deterministic variables by name.

        Args:
            model: A `pm.Model`, whose free variables must be continuous. Its data are read now.
            var_names: The deterministic variables to keep. If left out, all but those with over 100 entries
                and over four times as many as are free, such as the mean of each datum.
        """
        if not any(kind.__module__.startswith("pymc.model") for kind in type(model).__mro__):
            raise TypeError(
                f"`model` must be a pm.Model, not {type(model).__name__}. From Bambi, call `model.build()` "
                "and pass `model.backend.model`."
            )
        from tangentjax._target.pymc.translation import Translation  # PyMC is an extra

        return cls.from_numpyro(Translation(model, var_names))

    @classmethod
    def joint(cls, parts: Mapping[str, "Target"]) -> "Target":
        """One target from several data sets, each with its own model, noise and nuisance parameters.

        Args:
            parts: Targets by name, each with a dict as its `prior`. Parameters of one name are shared, and
                their priors must agree.
        """
        if (
            not isinstance(parts, Mapping)
            or not parts
            or not all(type(name) is str and name for name in parts)
        ):
            raise TypeError('`parts` must be a dict of targets by name, such as {"bao": bao, "sn": sn}.')
        for name, part in parts.items():
            if not isinstance(part, Target):
                raise TypeError(f"The part {name!r} must be a tj.Target, not {type(part).__name__}.")
            if part._source == "model":
                raise ValueError(
                    f"The part {name!r} is a NumPyro or PyMC model, which has no dict as its `prior`. "
                    "Observe all the data sets in that one model, or write this part as a tj.Target."
                )
            if part._alpha is None or part._prior is None or not part._prior.is_dict:
                raise ValueError(
                    f"The part {name!r} needs a function, and a dict as its `prior`, since parameters are "
                    'shared by name. Give it one such as prior={"size": (0, 4), "rate": (0, 3)}.'
                )
        layouts: dict[str, Any] = {name: known_layout(part) for name, part in parts.items()}
        asked = {part._derivatives for part in parts.values()} - {"auto"}
        self = cls(None, derivatives="differences" if len(asked) > 1 else next(iter(asked), "auto"))
        self._source, self._alpha = "joint", dict(parts)
        self._prior = merging.merged({name: part._prior for name, part in parts.items()})  # type: ignore[misc]
        circles = (itertools.compress(layout.names, layout.periodic) for layout in layouts.values())
        self._periodic = tuple(itertools.chain(*circles))
        given = {name: (x._log_prior, layouts[name]) for name, x in parts.items() if x._log_prior is not None}
        if (product := merging.merged_log_priors(given, self._prior.layout(None, ()))) is not None:
            self._log_prior = Function.hold(product)
        return self

    def log_density(self, theta: PyTree) -> jax.Array:
        """The normalised log likelihood plus the log prior; -inf outside the bounds or where `alpha` is NaN.

        It can be jitted, vmapped and differentiated, and so passed to another sampler as it is. It is in
        JAX's own precision, and a `log_prior` counts as it was given.

        Args:
            theta: The parameters. Entries of a tree that are fixed or deterministic may be left out.
        """
        theta = as_arrays(theta)
        model = bind(self, layout_of(self, theta))
        return user_log_density(model, starts.flatten(model, "theta", theta))

    def __repr__(self) -> str:
        if self._source == "joint":
            return f"Target.joint({self._alpha})"
        alpha: Any = None if self._alpha is None else self._alpha.unwrap()
        alpha = alpha.func if self._source == "model" else alpha
        if _is_from_pymc(self):
            return f"Target.from_pymc(a model of {', '.join(alpha.names)})"
        name = getattr(alpha, "__name__", type(alpha).__name__)
        if self._source != "alpha":
            return f"Target.from_{'numpyro' if self._source == 'model' else self._source}({name})"
        return f"Target({name}, data of shape {jax.tree.map(jnp.shape, self._data)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_models": {}}

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(getattr(self, name) for name in _TRACED), tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, options: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Target":
        self = object.__new__(cls)
        vars(self).update(zip(_TRACED + _STATIC, (*leaves, *options), strict=True), _models={})
        return self


@stage
def user_log_density(model: Model, flat: jax.Array) -> jax.Array:
    coordinates = model.coordinates
    theta = coordinates.from_user(flat)
    if coordinates.is_identity:
        return model.log_density(theta) + model.likelihood.log_fixed(theta)
    inside = coordinates.user_domain.contains(flat) & model.domain.contains(theta)
    theta = jnp.where(inside, theta, spaces.inner_point(model.domain.lower, model.domain.upper))
    value = model.log_density(theta) + model.likelihood.log_fixed(theta)
    return jnp.where(inside, value - coordinates.log_jacobian(model.domain.wrap(theta)), -jnp.inf)


def _is_from_pymc(target: Target) -> bool:
    return target._source == "model" and type(target._alpha.unwrap().func).__name__ == "Translation"


def _measurements(target: Target) -> Measurements:
    return Measurements(*(getattr(target, name) for name in _MEASURED))


def faults(target: Target) -> Any:
    """The status of the target's own arrays, as an int32."""
    if target._source == "joint":
        return functools.reduce(operator.or_, map(faults, target._alpha.values()))
    present = measurements.faults(_measurements(target))
    if target._bounds is not None:
        present[Fault.BAD_BOUNDS] = ~validation.bounds_are_ordered(target._bounds, target._axes)
    return array_module(present).int32(sum(int(fault) * found for fault, found in present.items()))


def known_layout(target: Target) -> Layout | None:
    """The parameters' layout if `prior=` or a NumPyro program fixes it."""
    if target._source == "model":
        return bind(target, None).layout
    return None if target._prior is None else target._prior.layout(target._names, target._periodic)


def layout_of(target: Target, example: PyTree) -> Layout:
    """The target's own layout, or else that of an example of its parameters."""
    return known_layout(target) or Layout.of(example, target._names, target._periodic)


def start_of(target: Target, init: PyTree = None) -> tuple[Model, jax.Array]:
    """The model, and a start (model.size,) in working coordinates: `init`, or the middle of the prior."""
    if init is not None:
        init = validation.numeric("init", init)
        model = bind(target, layout_of(target, init))
        start = starts.given(model, init)
    elif target._source == "model" or target._prior is not None:
        model = bind(target, None)
        start = starts.middle(model, anywhere=True)
        if target._hints is not None:
            start = jnp.where(jnp.isfinite(model.prior.draws[0]), model.prior.draws[0], start)  # type: ignore[index]
    else:
        example = starts.example_of(target._bounds, target._names, target._log_prior)
        with starts.explaining_structure(example):
            model = bind(target, layout_of(target, example))
        start = starts.middle(model, anywhere=False)
    check_definite(model, start)
    return model, jnp.asarray(start, float_dtype())


def bind(target: Target, layout: Layout | None, table: Table | None = None) -> Model:
    """The flat model. `layout` is needed unless the target has its own.

    The user's functions are traced once for each target, so a new target sees what they compute now.
    """
    if (target._alpha is None) == (table is None):
        raise ValueError(
            "Give either a function as the target's `alpha`, or alpha=None there and `Tangents` as the base "
            "of `upsample`."
        )
    has_own = target._source == "model" or target._prior is not None
    key = None if has_own else layout, float_dtype(), jax.config.values["jax_default_matmul_precision"]
    model = target._models.get(key) if table is None else None
    if model is None:
        trace = functools.partial(_trace, target, layout, table)
        parts = precision.traced_apart(trace) if precision.is_widened() else trace()
        model = _on_device(_assemble(target, *parts, table))
        model = model if target._hints is None else starts.with_hints(model, target._hints)
        if table is None and not is_traced(model):
            target._models[key] = model
    if has_own and layout is not None and layout.shape_of != model.layout.shape_of:
        raise ValueError(
            f"The target's parameters have the shapes {model.layout.shape_of}, not {layout.shape_of}."
        )
    return model


def _trace(target: Target, layout: Any, table: Table | None) -> tuple[Space, Split]:
    if target._source == "model":
        from tangentjax._target.numpyro.programs import read_program  # NumPyro is an extra

        assert target._alpha is not None
        return read_program(target._alpha)
    if target._prior is not None:
        layout = target._prior.layout(target._names, target._periodic)
        space = spaces.from_laws(target._prior, layout, target._log_prior, target._normalises)
    else:
        bounds = target._bounds or (np.array(-np.inf), np.array(np.inf))
        space = spaces.from_bounds(
            bounds, validation.axes_of(target._axes, layout), layout, target._log_prior
        )
    return space, _split(target, space.parameters, table)


def _split(target: Target, parameters: Parameters, table: Table | None = None) -> Split:
    if target._source == "joint":
        whole, splits = parameters.whole or parameters.layout, {}
        for name, part in target._alpha.items():
            own = dataclasses.replace(parameters, layout=part._prior.layout(None, ()), whole=whole)
            try:
                splits[name] = _split(part, own)
            except (TypeError, ValueError) as error:
                error.add_note(f"This is in the joint target's part {name!r}.")
                raise
        return joint.combine(splits, parameters.size)
    if table is None:
        raw, repairs = repaired(flow.hoisted(parameters.trace(target._source, target._alpha)))
    else:
        alpha = table.within(parameters.coordinates.user_domain)
        raw, repairs = flow.hoisted(parameters.trace(target._source, alpha)), False
    if target._source == "log_likelihood":
        split = observing.scalar(raw, parameters.size)
    else:
        split = observing.observe(raw, _measurements(target), parameters)
    return split._replace(repaired=repairs or split.repaired)


def parts_of(target: Target) -> list[Target]:
    """Those that hold data: a joint target's parts, or else the target itself."""
    if target._source != "joint":
        return [target]
    return [inner for part in target._alpha.values() for inner in parts_of(part)]


def _assemble(target: Target, space: Space, split: Split, table: Table | None) -> Model:
    route, order = probe.Route("given", True, True), 1 + (table is None or table.hessian is not None)
    if table is None:
        route = probe.choose_route(split.alpha.code, target._derivatives, not split.likelihood.has_prediction)
    if (
        route.derivatives == "forward"
        and any(part._exclude is not None for part in parts_of(target))
        and space.parameters.size <= FEW_PARAMETERS
    ):
        # In reverse mode a NaN at an excluded point would spread to the whole gradient. With many parameters
        # that must be risked, and a run that meets it turns to finite differences.
        route = route._replace(can_reverse=False)
    data = [part._data for part in parts_of(target)]
    return Model(
        split.alpha,
        split.likelihood,
        space.prior,
        space.parameters.coordinates,
        space.parameters.layout,
        highest_order=order,
        call_bytes=probe.call_bytes(split.alpha.code),
        epsilon=split.epsilon,
        repaired=split.repaired and route.derivatives in ("forward", "reverse"),
        rounded_data=float_dtype() == np.float64
        and any(leaf.dtype in (np.float32, np.complex64) for leaf in jax.tree.leaves(data)),
        is_double=_is_from_pymc(target),
        observer=None if split.observer is None else Aside.of(split.observer),
        **route._asdict(),
    )


def factor_as_likelihood(model: Model) -> Model:
    """The model whose prior is `prior=` alone, and whose likelihood is `log_prior`."""
    assert model.prior.factors is not None
    alone, factor = model.prior.factors
    split = observing.scalar(repaired(factor)[0], model.size)
    return dataclasses.replace(
        model,
        alpha=split.alpha,
        likelihood=_on_device(split.likelihood),
        prior=dataclasses.replace(model.prior, function=alone, factors=None),
        highest_order=2,
        call_bytes=probe.call_bytes(split.alpha.code),
        rounded_data=False,
        observer=None,
        **probe.choose_route(split.alpha.code, "auto", True)._asdict(),
    )


def _on_device(model: T) -> T:
    """Moves NumPy's arrays once, and not at each call. They stay concrete inside a `jit`."""
    with jax.core.eval_context():
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), model)
