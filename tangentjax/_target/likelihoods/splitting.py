"""Splits a likelihood into the expensive prediction and its cheap rest, in working coordinates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.covariance import varying_factor
from tangentjax._target.likelihoods.likelihood import Bare, General, Likelihood, Noise
from tangentjax._target.likelihoods.measurements import Measurements, sigma_name
from tangentjax._target.likelihoods.noise import Censored, Gaussian, StudentT
from tangentjax._target.likelihoods.observations import Observation, Observer, OfFunction, Report
from tangentjax._target.space.layout import array_module, as_arrays, describe, named_leaves
from tangentjax._target.space.parameters import UNTRACEABLE, Parameters
from tangentjax._tracing.function import Function
from tangentjax._tracing.program import Program, vector
from tangentjax._tracing.repair import repaired

_PARTS: dict[bool, dict[str, Any]] = {False: {"": jnp.real}, True: {"real": jnp.real, "imaginary": jnp.imag}}


class Split(NamedTuple):
    alpha: Program
    likelihood: Likelihood
    epsilon: float  # the precision that the prediction is computed in
    repaired: bool = False
    observer: Observer | None = None  # unless the likelihood itself holds all that is known of the data


def precision_of(prediction: PyTree) -> float:
    types = [leaf.dtype for leaf in jax.tree.leaves(prediction) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return max(float(jnp.finfo(dtype).eps) for dtype in [*types, float_dtype()])


def scalar(raw: Program, size: int) -> Split:
    """From a program that returns the log likelihood."""
    shapes = jax.tree.leaves(raw.shapes)
    if len(shapes) != 1 or shapes[0].size != 1 or shapes[0].dtype.kind == "c":
        raise ValueError(
            "`log_likelihood` must return one real number, but returns "
            f"{jax.tree.map(lambda x: f'{x.dtype} of shape {x.shape}', raw.shapes)}. Sum it."
        )
    ambient = Ambient.of(vector(1))
    alpha = Program.trace(
        lambda raw, theta: ambient.flatten(jax.tree.leaves(raw(theta))[0]), raw, vector(size)
    )
    no_data: Any = np.zeros(1, float_dtype())
    return Split(alpha, Bare(no_data, None, None, ambient, False, False), precision_of(shapes))


def observe(raw: Program, found: Measurements, parameters: Parameters) -> Split:
    """From a program that returns the prediction."""
    if isinstance(found.likelihood, Function):
        return _with_function(raw, found, parameters)
    ambient = _ambient(raw, found.data)
    alpha = Program.trace(lambda raw, theta: ambient.flatten(raw(theta)), raw, vector(parameters.size))
    noise = _noise(found, ambient, parameters)
    varying = {
        name: repaired(x)
        for name in ("sigma", "cov_factor")
        if isinstance(x := getattr(noise, name), Program)
    }
    noise = dataclasses.replace(noise, **{name: program for name, (program, _) in varying.items()})  # type: ignore[arg-type]
    return Split(alpha, noise, precision_of(raw.shapes), any(repairs for _, repairs in varying.values()))


def _ambient(raw: Program, data: PyTree) -> Ambient:
    return Ambient.of(
        jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), raw.shapes), data
    )


def _noise(found: Measurements, ambient: Ambient, parameters: Parameters) -> Noise:
    law: Any = found.likelihood
    if any(ambient.is_complex) and not isinstance(law, Gaussian | StudentT):
        raise ValueError(f"A {type(law).__name__} `likelihood` needs `alpha` to return real values.")
    if isinstance(law, Censored):
        law = Censored(ambient.spread("upper", law.upper), ambient.spread("lower", law.lower))
    name, factor = sigma_name(law), found.cov_factor
    excluded = None if found.exclude is None else ambient.spread("exclude", found.exclude)

    def filled(values: Any) -> Any:
        values = values.astype(float_dtype())
        return values if excluded is None else array_module(values, excluded).where(excluded, 1, values)

    def factor_at(held: tuple[Program, Any], theta: jax.Array) -> jax.Array:
        return varying_factor(ambient.real_matrix(held[0](theta)), held[1])

    if isinstance(found.sigma, Function):
        sigma = parameters.trace(name, found.sigma, lambda x: ambient.spread(name, x).astype(float_dtype()))
    else:
        sigma = filled(ambient.spread(name, found.sigma))
    if isinstance(factor, Function):
        factor = Program.trace(
            factor_at, (parameters.trace("cov", factor, jnp.asarray), excluded), vector(parameters.size)
        )
    elif factor is not None:
        factor = ambient.real_factor(factor).astype(float_dtype())
    varies = isinstance(sigma, Program) or isinstance(factor, Program)
    return Noise(
        data=filled(np.zeros(ambient.size) if found.data is None else ambient.flatten(found.data)),
        excluded=excluded,
        signature=None
        if found.signature is None
        else ambient.spread("signature", found.signature).astype(float_dtype()),
        ambient=ambient,
        noise_varies=varies,
        is_plain=isinstance(law, Gaussian) and not varies,
        law=law,
        sigma=sigma,
        cov_factor=factor,
    )


def _with_function(raw: Program, found: Measurements, parameters: Parameters) -> Split:
    """The prediction need not be shaped like the data, and the function may mix its entries."""
    try:
        ambient, is_alike = _ambient(raw, found.data), found.data is not None
    except ValueError:
        ambient, is_alike = _ambient(raw, None), False
    excluded = ambient.spread("exclude", found.exclude) if is_alike and found.exclude is not None else None

    def predict(held: tuple[Program, Any], theta: jax.Array) -> jax.Array:
        flat = ambient.flatten(held[0](theta))
        return flat if held[1] is None else jnp.where(held[1] & ~jnp.isfinite(flat), 0.5, flat)

    def report(held: tuple[Any, ...], prediction: jax.Array, theta: jax.Array) -> Report:
        function, data, exclude, parameters = held
        if data is not None and exclude is not None:
            # Each point left out takes the value of one that is kept, and so is valid.
            data = jax.tree.map(lambda x, out: jnp.where(out, x.ravel()[out.argmin()], x), data, exclude)
        try:
            terms = function(ambient.unflatten(prediction), data, parameters(theta))
        except UNTRACEABLE as error:
            raise TypeError(
                "JAX cannot trace `likelihood`. Write it with jax.numpy, or pass the whole log likelihood "
                "to Target.from_log_likelihood as a tj.BlackBox."
            ) from error
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`likelihood(prediction, data, parameters)` raised {error!r}, for a prediction of shape "
                f"{_shapes(raw.shapes)} and data of shape {_shapes(data)}. Make it take those three, and "
                "return each datum's log likelihood."
            ) from error
        return _report(
            _terms(terms, data, exclude), data, exclude, is_alike and ambient.unflatten(prediction)
        )

    point, held = vector(parameters.size), (found.likelihood, found.data, found.exclude, parameters)
    whole = Program.trace(report, held, vector(ambient.size), point)
    function, repairs = repaired(
        Program.trace(lambda whole, *both: whole(*both).log_likelihood, whole, vector(ambient.size), point)
    )
    data = ambient.flatten(found.data) if is_alike else np.zeros(ambient.size, float_dtype())
    if excluded is not None:
        data = array_module(data, excluded).where(excluded, 1, data)
    likelihood = General.of(function, ambient, data)
    alpha = Program.trace(predict, (raw, excluded), point)
    return Split(alpha, likelihood, precision_of(raw.shapes), repairs, OfFunction(whole))


def _shapes(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, tree)


def _report(terms: dict[str, jax.Array], data: PyTree, exclude: PyTree, prediction: PyTree) -> Report:
    """`prediction` is False unless it is shaped like the data."""
    total = sum((part.sum() for part in terms.values()), jnp.zeros(())).astype(float_dtype())
    points, masks, left = named_leaves(data), named_leaves(exclude), dict(terms)
    means, observations = {} if prediction is False else named_leaves(prediction), []
    for path, values in points.items():
        # One array of terms for a tree of data, such as x and y, goes with the first leaf that it fits.
        term = left.get(name := path if path in terms else "")
        fits = (
            term is not None and (term.ndim or values.size == 1) and values.shape[: term.ndim] == term.shape
        )
        own = left.pop(name) if fits else None
        counts = ~jnp.broadcast_to(masks.get(path, False), values.shape)
        mean = means[path].reshape(values.shape) if path in means else None
        for part, take in _PARTS[jnp.iscomplexobj(values)].items():
            real, expected = take(values).astype(float_dtype()), None if mean is None else take(mean)
            residual = None if expected is None else real - expected
            observations.append(
                Observation(real, counts, own, expected, residual=residual, name=path, part=part)
            )
            own = None
    return Report(observations, total, tuple(left.values()) if not points else ())


def _terms(terms: PyTree, data: PyTree, exclude: PyTree) -> dict[str, jax.Array]:
    """Zero where a point is left out. A term of a multivariate law covers a datum's last axes."""
    if hasattr(terms, "log_prob"):
        raise TypeError("`likelihood` returns a distribution. Return its `log_prob(data)`.")
    if not all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in jax.tree.leaves(terms) or [None]):
        raise TypeError(f"`likelihood` must return each datum's log likelihood, but returns {terms!r}.")
    parts, points = named_leaves(as_arrays(terms)), named_leaves(data)
    if points and list(parts) != [""] and not set(parts) <= set(points):
        raise ValueError(
            f"`likelihood` returns {describe(parts)}, but `data` is {describe(points)}. Match them."
        )
    masks = named_leaves(exclude)
    for path, part in parts.items():
        covered = [
            p for p in ([path] if path in points else points) if points[p].shape[: part.ndim] == part.shape
        ]
        if jnp.iscomplexobj(part) or (points and not covered and part.size > 1):
            raise ValueError(
                f"`likelihood` returns {part.dtype} of shape {part.shape}, but `data` has shape "
                f"{_shapes(data)}. It must return one real log likelihood for each datum; check that the "
                "prediction and the data do not broadcast against each other."
            )
        if masks and part.size == 1 < max(mask.size for mask in masks.values()):
            raise ValueError(
                "`likelihood` returns one number, so no point can be left out of it. Do not sum it."
            )
        for mask in (masks[p] for p in (covered if points else masks) if p in masks):
            part = jnp.where(mask.reshape(*part.shape, -1).any(-1), 0, part)
        parts[path] = jnp.asarray(part)
    return parts
