"""The saved form of a finished atlas."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._driver.engine import Engine
from tangentjax._driver.finished import Finished, StandIn
from tangentjax._geometry.charts import Chart
from tangentjax._geometry.whitening import Whitening
from tangentjax._output import schema
from tangentjax._output.slots import padded, trimmed
from tangentjax._proposal.maps import Components
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.emulator import Emulator
from tangentjax._target.model import Prior
from tangentjax._target.space.domain import Domain


def encode(atlas: Finished, is_identity: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's entry and the arrays. `is_identity`: the working coordinates are the user's."""
    fit, stand_in = atlas.surrogate, atlas.stand_in
    uses_functions = fit.prior.function is not None or fit.likelihood is not None or not is_identity
    header = {
        "order": fit.order,
        "needs_target": uses_functions or atlas.detached or bool(atlas.true_share),
        "periodic": fit.window.periodic,
        "charts": len(fit.charts.valid),
        "mixture": len(atlas.components.mass),
        "surrogate": None,
    }
    slots = schema.arrays_of({"charts": fit.charts, "mixture": atlas.components})
    arrays: dict[str, Any] = {name: trimmed(value) for name, value in slots.items()}
    arrays |= schema.arrays_of({"frame": fit.whitening, "domain": fit.prior.domain, "": fit.window})
    arrays |= {"log_total": atlas.log_total, "true_share": atlas.true_share}
    arrays |= {"efficiency": atlas.efficiency, "fingerprint": atlas.fingerprint}
    if stand_in is not None and stand_in.true_share > 0:
        header["surrogate"] = name = stand_in.emulator.surrogates[int(stand_in.level)].name
        used = dataclasses.replace(stand_in.emulator, states={name: stand_in.emulator.states[name]})
        arrays |= schema.arrays_of(used, "emulator") | {"emulator/true_share": stand_in.true_share}
    return header, arrays


def _stand_in(name: str | None, arrays: dict[str, Any], size: int) -> StandIn | None:
    """None also for a surrogate from outside the package. The model then takes its place."""
    surrogates = tuple(each for each in Engine().surrogates if each.name == name)
    if not surrogates:
        return None
    shape = np.shape(arrays.get("emulator/decoder/basis", np.zeros((0, 0))))
    like = StandIn.of(jax.eval_shape(lambda: Emulator.blank(surrogates, size, *shape)), 0, 0).emulator
    emulator = schema.rebuilt(like, lambda name, _: arrays[name], "emulator")
    return StandIn(emulator, np.int32(0), arrays["emulator/true_share"])  # type: ignore[arg-type]


def decode(header: dict[str, Any], arrays: dict[str, Any]) -> Finished:
    """As NumPy arrays, and without the target's functions."""

    def read(kind: Any, group: str) -> Any:
        def array(name: str, _: Any) -> np.ndarray:
            return (
                padded(arrays[name], (header.get(group, 0), *arrays[name].shape[1:]))
                if group in header
                else arrays[name]
            )

        return schema.rebuilt(kind(*range(len(kind._fields))), array, group)

    periodic = tuple(header["periodic"])
    fit = ChartSurrogate(
        read(Whitening, "frame"),
        Domain(arrays["lower"], arrays["upper"], periodic),
        Prior(Domain(arrays["domain/lower"], arrays["domain/upper"], periodic), None, None),
        None,
        read(Chart, "charts"),
        header["order"],
    )
    stand_in = _stand_in(header.get("surrogate"), arrays, len(periodic))
    numbers = (arrays[name] for name in ("log_total", "true_share", "efficiency", "fingerprint"))
    return Finished(fit, read(Components, "mixture"), stand_in, *numbers, header["needs_target"])  # type: ignore[call-arg]


def in_working_precision(atlas: Finished) -> Finished:
    """An atlas may have been made, or saved, in the other precision."""
    if atlas.components.mass.dtype == jnp.result_type(float):
        return atlas
    return jax.tree.map(lambda x: jnp.asarray(x, float) if x.dtype.kind == "f" else x, atlas)
