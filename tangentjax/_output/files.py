"""The saved form of a posterior, which docs/file-format.md describes."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core import archive
from tangentjax._core.batching import Batcher
from tangentjax._core.trees import float_dtype
from tangentjax._driver.finished import Finished
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.charts import chart_shape, kept_likelihood
from tangentjax._output import atlas_format, migrations, structure
from tangentjax._posterior.diagnostics import MOST_MODES, Diagnostics
from tangentjax._posterior.footing import Footing
from tangentjax._posterior.quality import Quality
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout, named_leaves
from tangentjax._target.tangents import Table
from tangentjax._target.target import Target, bind

FORMAT, VERSION = "tangentjax-posterior", 4

# Name in the file, and field of the posterior.
_ARRAYS = {
    "samples": "_flat",
    "log_weights": "log_weights",
    "log_evidence": "log_evidence",
    "log_evidence_error": "log_evidence_error",
    "log_prior_mass": "_log_prior_mass",
}
_FINDINGS = {"quality": Quality, "footing": Footing}
_OPTIONAL_ARRAYS = {"error_ratios": "_error_ratios", "base": "_base"}
_DIAGNOSTICS = (
    "ess",
    "pareto_k",
    "error",
    "epsilon",
    "alpha_calls",
    "jacobian_calls",
    "hessian_calls",
    "evaluations",
    "search_reach",
    "num_modes",
    "_mode_shares",
    "_status",
)


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """`_quality` and `_footing` may be among the fields."""
    report, domain, atlas = fields["diagnostics"], fields["_domain"], fields["_atlas"]
    arrays = {
        name: fields[field]
        for name, field in (_ARRAYS | _OPTIONAL_ARRAYS).items()
        if fields[field] is not None
    }
    arrays |= {f"diagnostics/{name.lstrip('_')}": getattr(report, name) for name in _DIAGNOSTICS}
    arrays |= {"lower": domain.lower, "upper": domain.upper}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "parameters": structure.encode(fields["_layout"]),
        "derivatives": report.derivatives,
        "words": report._words,
        "made_by": fields["_made_by"],
        "computed": fields["_computed"],
        "derived": fields["_derived"],
        "atlas": None,
    }
    header |= {name: dataclasses.asdict(fields[f"_{name}"]) for name in _FINDINGS if fields.get(f"_{name}")}
    if atlas is not None:
        model = fields["_model"]
        header["atlas"], parts = atlas_format.encode(atlas, model is None or model.coordinates.is_identity)
        arrays |= {f"atlas/{name}": value for name, value in parts.items()}
    archive.write(path, header, arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a posterior, but for its model."""
    header, arrays = archive.read(path, FORMAT, VERSION)
    with archive.decoding(path):
        return _fields(header, arrays)


def _fields(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    layout, atlas = structure.decode(header["parameters"]), header["atlas"]
    domain = Domain(arrays["lower"], arrays["upper"], layout.periodic)
    parts = {
        name.removeprefix("atlas/"): value for name, value in arrays.items() if name.startswith("atlas/")
    }
    if header["version"] == 1:
        arrays = arrays | _diagnostics_of_version_1(arrays)
        atlas, parts = migrations.atlas_1(atlas, parts, domain) if atlas else (None, {})
    if header["version"] < 4:  # it normalised no `log_prior`, and told neither its reach nor its options
        blank = np.zeros((), arrays["samples"].dtype)
        arrays = arrays | {"log_prior_mass": blank, "diagnostics/search_reach": np.full_like(blank, np.nan)}
        header = header | {"words": ["Atlas" if np.isnan(arrays["diagnostics/epsilon"]) else "Projection"]}
    if atlas and "surrogate" not in atlas:
        atlas, parts = migrations.atlas_3(atlas, parts)
    report = {name: arrays[f"diagnostics/{name.lstrip('_')}"] for name in _DIAGNOSTICS}
    fields = {field: arrays[name] for name, field in _ARRAYS.items()}
    fields |= {field: arrays.get(name) for name, field in _OPTIONAL_ARRAYS.items()}
    fields |= {
        "_domain": domain,
        "diagnostics": Diagnostics(
            **report, derivatives=header["derivatives"], _words=tuple(header["words"])
        ),
        "_atlas": atlas and atlas_format.decode(atlas, parts),
    }
    if arrays["samples"].dtype.itemsize <= float_dtype().itemsize:
        fields = jax.device_put(fields)
    made_by = header.get("made_by", "sampling")
    findings = (
        kind(**_hashable(header[name])) if name in header else None for name, kind in _FINDINGS.items()
    )
    return fields | {
        "_layout": layout,
        "_made_by": made_by,
        "_computed": tuple(header.get("computed", ())),
        "_derived": tuple(header.get("derived", range(layout.size) if made_by == "derive" else ())),
        "_saved": tuple(findings),
    }


def _hashable(value: Any) -> Any:
    """JSON has lists where the records have tuples."""
    if isinstance(value, dict):
        return {name: _hashable(item) for name, item in value.items()}
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _diagnostics_of_version_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """It did not count modes, and counted a gradient as a Jacobian."""
    calls = Calls(*(arrays[f"diagnostics/{name}_calls"] for name in ("alpha", "jacobian", "hessian")))
    return {
        "diagnostics/evaluations": np.asarray(calls.evaluations(arrays["samples"].shape[1]), np.int32),
        "diagnostics/num_modes": np.zeros((), np.int32),
        "diagnostics/mode_shares": np.zeros(MOST_MODES, arrays["samples"].dtype),
    }


def layout_for(target: Target, saved: Layout) -> Layout:
    """The saved layout, with the user's own classes if the target's bounds show them."""
    for side in target._bounds or ():
        if tuple(named_leaves(side)) == saved.paths:
            return dataclasses.replace(saved, structure=jax.tree.structure(side))
    return saved


def model_for(target: Target, layout: Layout, domain: Domain) -> Model | None:
    """The model of samples without an atlas, or None if the target's parameters and bounds are not theirs.

    That is no error, since an early file does not say whether its quantities are derived.
    """
    point = jnp.zeros((1, layout.size))
    table = None if target._alpha is not None else _blank_table(target, point, 1)
    try:
        model = bind(target, layout_for(target, layout), table)
    except (TypeError, ValueError, LookupError, AttributeError):
        return None
    return model if _same_bounds(domain, model.coordinates.user_domain) else None


def _same_bounds(saved: Domain, given: Domain) -> bool:
    return np.allclose([saved.lower, saved.upper], [given.lower, given.upper], rtol=1e-6, atol=0)


def stand_in_table(atlas: Finished, target: Target) -> Table:
    """Serves `bind` in place of the `Tangents` that an atlas was made from, of which a file keeps none."""
    surrogate = atlas.surrogate
    return _blank_table(target, surrogate.first_point()[None], surrogate.charts.coefficients.shape[1])


def _blank_table(target: Target, theta: jax.Array, length_without_data: int) -> Table:
    data = jax.tree.leaves(target._data)
    length = sum(leaf.size for leaf in data) if data else length_without_data
    alpha = jnp.zeros((1, length), jnp.result_type(float, *data))
    return Table(theta, alpha, jnp.zeros((1, length, theta.size)), None)


def reattach(atlas: Finished, model: Model) -> Finished:
    """Gives an atlas back its functions, after checking at one point that they are its own."""
    surrogate, charts = atlas.surrogate, atlas.surrogate.charts
    theta = surrogate.first_point()
    surrogate = dataclasses.replace(surrogate, prior=model.prior, likelihood=kept_likelihood(model))

    def log_density() -> jax.Array:
        if model.callable_anywhere:
            return Evaluator(model).log_densities(theta[None])[0]
        x = charts.centre[jnp.argmax(charts.valid)]
        return surrogate.estimate(x[None], Batcher()).log_fit[0] + model.prior.log_density(theta)

    if not (
        charts.coefficients.shape[1:] == chart_shape(model, surrogate.order)
        and np.allclose(log_density(), atlas.fingerprint, rtol=1e-5, atol=0.05)
        and _same_bounds(atlas.surrogate.prior.domain, model.domain)
    ):
        raise ValueError("`target` is not the one that this posterior was made from. Pass that one, or none.")
    return dataclasses.replace(atlas, surrogate=surrogate, detached=False)
