"""The saved form of a finished atlas, in every version."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._atlas import mixture, nearness
from .._atlas.emulator import Emulator
from .._atlas.finished import Finished
from .._atlas.mixture import Mixture, features_of
from .._atlas.surrogate import Surrogate
from .._atlas.trained import Trained
from .._core.trees import by_path
from .._geometry.charts import Chart
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.model import Prior
from .slots import padded, trimmed

_SCALARS = ("log_total", "true_share", "efficiency", "fingerprint")


def encode(atlas: Finished, is_identity: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's entry and the arrays. `is_identity`: the working coordinates are the user's."""
    fit = atlas.surrogate
    uses_functions = fit.prior.function is not None or fit.observation is not None or not is_identity
    header = {
        "order": fit.order,
        "needs_target": uses_functions or atlas.detached or bool(atlas.true_share),
        "periodic": fit.window.periodic,
        "charts": len(fit.charts.valid),
        "mixture": len(atlas.mixture.mass),
        "emulator": None,
    }
    arrays = {f"frame/{name}": value for name, value in fit.frame._asdict().items()}
    for group, part in {"charts": fit.charts, "mixture": atlas.mixture}.items():
        arrays |= {f"{group}/{name}": trimmed(value) for name, value in part._asdict().items()}  # type: ignore[attr-defined]
    arrays |= {"lower": fit.window.lower, "upper": fit.window.upper}
    arrays |= {"domain/lower": fit.prior.domain.lower, "domain/upper": fit.prior.domain.upper}
    if (emulator := atlas.emulator) is not None and emulator.true_share > 0:
        header["emulator"] = {"wide": bool(emulator.widened), "decodes": emulator.decoder is not None}
        arrays |= by_path({"emulator": _one_network(emulator, bool(emulator.widened))})
    return header, arrays | {name: getattr(atlas, name) for name in _SCALARS}


def _one_network(emulator: Trained, wide: bool) -> Trained:
    return emulator._replace(narrow=None) if wide else emulator._replace(wide=None)


def _emulator(arrays: dict[str, np.ndarray], wide: bool, decodes: bool) -> Trained:
    blank = jax.eval_shape(lambda: Trained.of(Emulator.blank(1, int(decodes), 1), wide, 0.0))
    like = _one_network(blank, wide)
    return jax.tree.unflatten(
        jax.tree.structure(like), [arrays[name] for name in by_path({"emulator": like})]
    )


def decode(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Finished:
    """As NumPy arrays, and without the target's functions."""

    def slots(group: str, kind: Any) -> Any:
        parts = (arrays[f"{group}/{field}"] for field in kind._fields)
        return kind(*(padded(part, (header[group], *part.shape[1:])) for part in parts))

    periodic, parts = tuple(header["periodic"]), dict[str, Any](arrays)
    fit = Surrogate(
        Frame(*(parts[f"frame/{field}"] for field in Frame._fields)),
        Domain(parts["lower"], parts["upper"], periodic),
        Prior(Domain(parts["domain/lower"], parts["domain/upper"], periodic), None, None),
        None,
        slots("charts", Chart),
        header["order"],
    )
    scalars = {name: parts[name] for name in _SCALARS}
    emulator = _emulator(arrays, **header["emulator"]) if header.get("emulator") else None
    return Finished(fit, slots("mixture", Mixture), emulator, **scalars, detached=header["needs_target"])


def from_version_1(
    header: dict[str, Any], arrays: dict[str, np.ndarray], domain: Domain
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its proposal was of straight Gaussians, and its working coordinates were the user's."""
    mass, mean, factor = (
        arrays[f"proposal/{name}"][arrays["proposal/valid"]] for name in ("mass", "mean", "factor")
    )
    (count, size), dtype = mean.shape, mean.dtype
    fields: list[Any] = [
        np.maximum(mass, 1e-12).astype(dtype),
        mean,
        np.linalg.inv(factor),
        factor,
        -np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1),
        np.tile(features_of(size).linear.astype(dtype), (count, 1, 1)),
        np.zeros(count, dtype),
    ]
    # Each part gets one empty slot, which `decode` repeats.
    new = {
        f"mixture/{name}": np.concatenate([part, part[:1] * (name != "mass")])
        for name, part in zip(Mixture._fields, fields, strict=True)
    }
    for name in Chart._fields:
        part = arrays[f"charts/{name}"]
        new[f"charts/{name}"] = np.concatenate([part, part[:1] & False if name == "valid" else part[:1]])
    new |= {"domain/lower": np.asarray(domain.lower), "domain/upper": np.asarray(domain.upper)}
    new |= {"true_share": arrays["exact"].astype(dtype), "efficiency": np.ones((), dtype)}
    blocks = {"charts": (len(new["charts/valid"]), nearness.BLOCK), "mixture": (count + 1, mixture.BLOCK)}
    capacities = {name: -(-length // block) * block for name, (length, block) in blocks.items()}
    return header | capacities | {"periodic": domain.periodic}, arrays | new


def in_working_precision(atlas: Finished) -> Finished:
    """An atlas may have been made, or saved, in the other precision."""
    if atlas.mixture.mass.dtype == jnp.result_type(float):
        return atlas
    return jax.tree.map(lambda x: jnp.asarray(x, float) if x.dtype.kind == "f" else x, atlas)
