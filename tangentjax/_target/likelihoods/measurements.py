"""Reads the arguments of `Target` that describe the data and their noise, and checks their values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tangentjax._core.status import Fault
from tangentjax._core.trees import PyTree, is_traced
from tangentjax._target import quantities
from tangentjax._target.likelihoods.covariance import fixed_factor
from tangentjax._target.likelihoods.noise import (
    Binomial,
    Censored,
    Gaussian,
    NegativeBinomial,
    NoiseLaw,
    Poisson,
)
from tangentjax._target.quantities import Reading
from tangentjax._target.space.layout import array_module, match_leaves, named_leaves
from tangentjax._target.validation import as_numbers, numeric
from tangentjax._tracing.function import Function

_COUNTS = Poisson | Binomial | NegativeBinomial


@dataclasses.dataclass
class Measurements:
    data: PyTree
    sigma: PyTree  # the likelihood's own parameter: a deviation, the trials or a dispersion
    cov_factor: Any
    likelihood: NoiseLaw | Function
    exclude: PyTree
    signature: PyTree


def sigma_name(likelihood: Any) -> str:
    return {Binomial: "trials", NegativeBinomial: "dispersion"}.get(type(likelihood), "sigma")


def read(given: Measurements) -> Measurements:
    """From the arguments as the user gave them, with `cov` in place of its factor."""
    _check_combination(given)
    likelihood, sigma = given.likelihood or Gaussian(), given.sigma
    name, is_function = sigma_name(likelihood), not isinstance(likelihood, NoiseLaw)
    if name != "sigma":
        sigma, likelihood = getattr(likelihood, name), dataclasses.replace(likelihood, **{name: None})  # type: ignore[type-var]
    data = quantities.read("data", given.data)
    masks = [] if data.masks is None else [("data", data.masks)]

    def beside_data(name: str, tree: PyTree, power: int = 1) -> Reading:
        return quantities.like_data(name, quantities.read(name, tree), data, power)

    def flags(name: str, tree: PyTree, meaning: str) -> PyTree:
        values = beside_data(name, tree).values
        if any(leaf.dtype != bool for leaf in jax.tree.leaves(values)):
            raise TypeError(f"`{name}` must be boolean, true at {meaning}, not a list of indices.")
        return jax.tree.map(lambda leaf: array_module(leaf).array(leaf), values)

    if given.exclude is not None:
        masks.append(("exclude", flags("exclude", given.exclude, "the points to leave out")))
    if isinstance(likelihood, Censored):
        likelihood = Censored(
            *(flags(side, getattr(likelihood, side), "the limits") for side in ("upper", "lower"))
        )
    if callable(sigma) and name != "trials":
        sigma = Function.wrap(name, sigma)
    else:
        reading = beside_data(name, 1.0 if sigma is None else sigma)
        sigma = as_numbers(name, reading.values)
        masks += [] if reading.masks is None else [(name, reading.masks)]
    cov = given.cov_factor
    if callable(cov):
        cov = Function.wrap("cov", cov)
    elif cov is not None:
        cov, missing = _read_cov(beside_data("cov", cov, 2))
        masks += [] if missing is None else [("cov", _as_points(missing, data.values))]
    values = as_numbers("data", data.values, keep_integers=is_function)
    exclude = _merge(masks, values)
    found = Measurements(
        values,
        sigma,
        cov if cov is None or isinstance(cov, Function) else fixed_factor(cov, exclude),
        Function.wrap("likelihood", likelihood) if is_function else likelihood,
        exclude,
        numeric("signature", given.signature),
    )
    _check_values(found)
    return found


def _check_combination(given: Measurements) -> None:
    likelihood, has_sigma = given.likelihood, given.sigma is not None
    if isinstance(likelihood, type) or not (isinstance(likelihood, NoiseLaw | None) or callable(likelihood)):
        raise TypeError(
            "`likelihood` must be a function of (prediction, data, parameters), or one of tj.StudentT(dof), "
            "tj.Poisson(), tj.Binomial(trials), tj.NegativeBinomial(dispersion) and tj.Censored(upper, "
            f"lower), but is {likelihood!r}."
        )
    if given.cov_factor is not None and (has_sigma or likelihood is not None or given.signature is not None):
        raise ValueError("`cov` cannot be combined with `sigma`, `likelihood` or `signature`. Drop one.")
    if isinstance(likelihood, _COUNTS) and (has_sigma or given.data is None):
        kind = type(likelihood).__name__
        raise ValueError(f"A {kind} `likelihood` needs the counts as `data`, and takes no `sigma`.")
    if isinstance(given.cov_factor, dict):
        raise ValueError(
            "`cov` must be one matrix, but is a dict. Make a Target of each data set with its own `cov`, and "
            'combine them as tj.Target.joint({"first": first, "second": second}).'
        )
    if callable(likelihood) and (has_sigma or given.signature is not None):
        raise ValueError("A `likelihood` function takes no `sigma` or `signature`. Put the noise inside it.")


def _read_cov(reading: Reading) -> tuple[Any, np.ndarray | None]:
    """The matrix, and the points whose variance is masked."""
    cov = as_numbers("cov", reading.values)
    cov = array_module(cov).asarray(cov)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"`cov` must be a square matrix, but has shape {cov.shape}. For a diagonal, use `sigma`."
        )
    if reading.masks is None:
        return cov, None
    mask = np.asarray(reading.masks)
    missing = np.diag(mask)
    if mask[~missing][:, ~missing].any():
        raise ValueError(
            "`cov` has masked entries between points whose variances are not masked. Fill those in, or mask "
            "a point's variance to leave it out."
        )
    return cov, missing


def _as_points(flat: np.ndarray, data: PyTree) -> np.ndarray:
    return flat.reshape(data.shape) if getattr(data, "size", None) == flat.size else flat


def like_data(name: str, tree: PyTree, data: PyTree) -> list[Any]:
    shapes = {path: leaf.shape for path, leaf in named_leaves(data).items()}
    return match_leaves(name, tree, shapes, "`data` is")


def _merge(masks: list[tuple[str, PyTree]], data: PyTree) -> PyTree:
    """The points that any of the named masks leaves out, in the data's structure."""
    if not masks:
        return None
    template = max((mask for _, mask in masks), key=_size) if data is None else data
    columns = zip(*(like_data(name, mask, template) for name, mask in masks), strict=True)
    merged = [array_module(column).stack(column).any(0) for column in columns]
    if (
        not is_traced(merged)
        and all(leaf.all() for leaf in merged)
        and len(masks) > (masks[0][0] == "exclude")
    ):
        raise ValueError("Every data point is masked or missing. A mask is true at the points to leave out.")
    return jax.tree.unflatten(jax.tree.structure(template), merged)


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _holds(found: Measurements, test: Callable[..., Any], *named: tuple[str, PyTree]) -> Any:
    """Whether `test(xp, *leaves)` is true at every point that counts."""
    if any(tree is None or isinstance(tree, Function) for _, tree in named):
        return np.True_
    template = next(tree for tree in (found.data, found.exclude, named[0][1]) if tree is not None)
    if found.data is None and _size(template) < _size(named[0][1]):
        template = named[0][1]
    named += (("exclude", np.False_ if found.exclude is None else found.exclude),)
    result = np.True_
    for *leaves, skipped in zip(*(like_data(name, tree, template) for name, tree in named), strict=True):
        with np.errstate(invalid="ignore"):
            result &= (test(array_module(leaves), *leaves) | skipped).all()
    return result


def _is_whole(xp: Any, x: Any) -> Any:
    return (x.real >= 0) & (x.real % 1 == 0)


def _has_valid_counts(found: Measurements) -> Any:
    valid = (
        _holds(found, _is_whole, ("data", found.data)) if isinstance(found.likelihood, _COUNTS) else np.True_
    )
    if isinstance(found.likelihood, Binomial):
        both = ("data", found.data), ("trials", found.sigma)
        valid &= _holds(found, lambda xp, wins, trials: _is_whole(xp, trials) & (wins <= trials), *both)
    return valid


def _has_valid_sigma(found: Measurements) -> Any:
    if isinstance(found.likelihood, Binomial):
        return np.True_
    return _holds(
        found, lambda xp, x: (x.real > 0) & xp.isfinite(x), (sigma_name(found.likelihood), found.sigma)
    )


def _check_values(found: Measurements) -> None:
    """The faults that have a message of their own. Under a trace, `faults` gives the nearest."""

    def fails(valid: Any) -> bool:
        return not is_traced(valid) and not valid

    law = found.likelihood
    if isinstance(law, Binomial) and fails(_has_valid_counts(found)):
        raise ValueError(
            "Binomial `data` and `trials` must be whole numbers, with 0 <= data <= trials. Pass counts."
        )
    if isinstance(law, NegativeBinomial) and fails(_has_valid_counts(found)):
        raise ValueError(
            "NegativeBinomial `data` must be whole numbers, zero or more. Pass counts, not rates."
        )
    if isinstance(law, NegativeBinomial) and fails(_has_valid_sigma(found)):
        raise ValueError("`dispersion` must be positive and finite. For no overdispersion, use tj.Poisson().")
    if isinstance(law, Censored) and fails(_holds(found, lambda xp, a, b: ~(a & b), *vars(law).items())):
        raise ValueError("A point is both an `upper` and a `lower` limit. Make it one or the other.")
    if fails(_holds(found, lambda xp, x: xp.abs(x) == 1, ("signature", found.signature))):
        raise ValueError("`signature` must be +1 or -1 at every data point.")


def faults(found: Measurements) -> dict[Fault, Any]:
    """Whether each fault is present."""
    factor = np.zeros(()) if found.cov_factor is None or callable(found.cov_factor) else found.cov_factor
    return {
        Fault.BAD_DATA: ~_holds(found, lambda xp, x: xp.isfinite(x), ("data", found.data)),
        Fault.BAD_SIGMA: ~_has_valid_sigma(found),
        Fault.BAD_COUNTS: ~_has_valid_counts(found),
        Fault.BAD_COV: ~array_module(factor).isfinite(factor).all(),
    }
