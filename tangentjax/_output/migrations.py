"""Turns the arrays of a released file into those of the present format."""

import re
from typing import Any

import numpy as np

from tangentjax._output.slots import padded
from tangentjax._proposal import maps
from tangentjax._surrogate.charts import nearness
from tangentjax._target.space.domain import Domain

Arrays = dict[str, Any]

# Each applies in turn.
_CHECKPOINT_5 = {
    "^building/(state/)?": "atlas/",
    "^search/(resolution|rugged|quiet)": r"search/memory/hopping/\1",
    "^search/sweeps": "search/memory/hopping/hops",
    "surrogate/frame": "surrogate/whitening",
    "atlas/mixture": "atlas/proposal/components",
    "atlas/sequences": "atlas/proposal",
    "mirrors": "group",
    "emulator/examples": "examples",
    "emulator/network": "emulator/states/narrow",
    "emulator/wide(/network)?": "emulator/states/wide",
    "monitor/learned": "monitor/refined",
    "monitor/futile": "monitor/by_values",
    "ledger/learning": "ledger/refinement",
    "tuition/values": "tuition/examples",
    "tuition/widened": "tuition/level",
    "tuition": "training",
}
_ATLAS_3 = {"mirrors": "group", "emulator/(narrow|wide)(/network)?": r"emulator/states/\1"}


def _renamed(arrays: Arrays, rules: dict[str, str]) -> Arrays:
    for pattern, replacement in rules.items():
        arrays = {re.sub(pattern, replacement, name): value for name, value in arrays.items()}
    return arrays


def _with_level_charts(arrays: Arrays, path: str) -> Arrays:
    """A chart marked `flat` lies beside a pole, where its polynomial is useless. Its value remains."""
    if not np.any(flat := arrays.get(f"{path}/flat", np.False_)):
        return arrays
    coefficients = arrays[f"{path}/coefficients"]
    slots, (rows, terms) = max(len(flat), len(coefficients)), coefficients.shape[1:]
    flat, coefficients = padded(flat, (slots,)), padded(coefficients, (slots, rows, terms)).copy()
    # A Gram matrix is symmetric, and a prediction's coefficients are not.
    is_gram = rows == terms and np.allclose(coefficients[flat], coefficients[flat].mT)
    coefficients[flat, :, 1:] = 0
    coefficients[flat, 1:] *= not is_gram
    return arrays | {f"{path}/coefficients": coefficients}


def checkpoint_5(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It named its arrays by their fields, and counted only the first starts."""
    arrays = _with_level_charts(_renamed(arrays, _CHECKPOINT_5), "atlas/surrogate/charts")
    if (starts := arrays.get("search/starts")) is not None:
        arrays |= {
            "search/steps": starts,
            "search/memory/latin_hypercube": starts,
            "search/trials": starts - 1,
        }
    parts = [{"building": "atlas"}.get(name, name) for name in header["parts"]]
    return header | {"parts": parts}, arrays


def atlas_3(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It knew two surrogates."""
    surrogate = header.get("emulator") and ("wide" if header["emulator"]["wide"] else "narrow")
    return header | {"surrogate": surrogate}, _with_level_charts(_renamed(arrays, _ATLAS_3), "charts")


def atlas_1(header: dict[str, Any], arrays: Arrays, domain: Domain) -> tuple[dict[str, Any], Arrays]:
    """To version 3. Its proposal was of plain Gaussians, and its working coordinates were the user's."""
    mass, mean, factor = (
        arrays[f"proposal/{name}"][arrays["proposal/valid"]] for name in ("mass", "mean", "factor")
    )
    (count, size), dtype = mean.shape, mean.dtype
    components = {
        "mass": np.maximum(mass, 1e-12).astype(dtype),
        "centre": mean,
        "root": np.linalg.inv(factor),
        "factor": factor,
        "log_det": -np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1),
        "rows": np.tile(maps.features_of(size).linear.astype(dtype), (count, 1, 1)),
        "experience": np.zeros(count, dtype),
    }
    # Each part gets one empty slot, which a reader repeats.
    new = {
        f"mixture/{name}": np.concatenate([part, part[:1] * (name != "mass")])
        for name, part in components.items()
    }
    for name, part in arrays.items():
        if name.startswith("charts/"):
            new[name] = np.concatenate([part, part[:1] & False if part.dtype == bool else part[:1]])
    new |= {"domain/lower": np.asarray(domain.lower), "domain/upper": np.asarray(domain.upper)}
    new |= {"true_share": arrays["exact"].astype(dtype), "efficiency": np.ones((), dtype)}
    blocks = {"charts": (len(new["charts/valid"]), nearness.BLOCK), "mixture": (count + 1, maps.BLOCK)}
    capacities = {name: -(-length // block) * block for name, (length, block) in blocks.items()}
    return header | capacities | {"periodic": domain.periodic}, arrays | new
