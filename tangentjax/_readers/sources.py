"""Picks the reader for a chain. To add a source, write its reader and list it here."""

import os
from typing import Any

import jax
import numpy as np

from tangentjax._readers import ensembles, labelled, nested, pytrees, tables
from tangentjax._readers.source import Source, comes_from

# The library, attributes of which its chains have one, and the reader. A subclass comes before its parent.
_READERS = (
    ("tangentjax", ("samples",), pytrees.read_own),
    ("numpyro", ("get_samples",), pytrees.read_numpyro),
    ("blackjax", ("particles", "position"), pytrees.read_blackjax),
    ("emcee", ("get_chain", "coords"), ensembles.read_emcee),
    ("dynesty", ("results", "importance_weights"), nested.read_dynesty),
    ("nautilus", ("posterior",), nested.read_nautilus),
    ("arviz", ("groups",), labelled.read_xarray),
    ("xarray", ("coords",), labelled.read_xarray),
    ("getdist", ("paramNames",), tables.read_getdist),
    ("cobaya", ("sampled_params",), tables.read_cobaya),
    ("bilby", ("posterior",), tables.read_bilby),
    ("anesthetic", ("get_weights",), tables.read_anesthetic),
    ("pandas", ("iloc",), tables.read_pandas),
    ("astropy", ("colnames",), lambda table: tables.read_records(table.as_array())),
)


def sources_of(base: Any, may_be_one_array: bool) -> dict[str, Source]:
    """What `base` may be, in words and as read. There is more than one only for a tuple."""
    if isinstance(base, str | os.PathLike):
        raise TypeError(
            "`base` must hold draws, but is a path. Read the file first, with tj.load, "
            "getdist.loadMCSamples, arviz.from_netcdf or pandas.read_csv."
        )
    base = _blackjax_states(base)
    for library, attributes, read in _READERS:
        if comes_from(base, library) and any(name in dir(base) for name in attributes):
            return {library: read(base)}
    if isinstance(base, np.ndarray) and base.dtype.names:
        return {"a table": tables.read_records(base)}
    if nested.may_be_nautilus_tuple(base):
        found = {"nautilus's points, log weights and log likelihoods": nested.read_nautilus_tuple(base)}
        if not nested.is_normalised(base[1]):
            found["a tuple of parameters"] = pytrees.read_pytree(base)
        return found
    rows = type(base) is list and all(isinstance(row, jax.Array | np.ndarray) for row in base)
    if rows and may_be_one_array and len({row.shape for row in base}) == 1:
        base = jax.numpy.stack(base)
    return {"a pytree": pytrees.read_pytree(base)._replace(weights_by_name=True)}


def _blackjax_states(base: Any) -> Any:
    """BlackJAX's loops return (states, infos) or (last state, (states, infos))."""
    if type(base) is tuple and len(base) == 2:
        last, history = base
        for part in (history[0] if type(history) is tuple and history else history, last):
            if comes_from(part, "blackjax") and type(part).__name__.endswith("State"):
                return part
    return base
