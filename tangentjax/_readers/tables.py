"""Tables: pandas, anesthetic, Cobaya, GetDist, bilby, astropy and NumPy's structured arrays."""

from typing import Any

import numpy as np

from tangentjax._core.names import name_in_note
from tangentjax._readers.entries import is_bookkeeping
from tangentjax._readers.source import Entry, Source, entries_of
from tangentjax._readers.weights import is_weight, sums_to_one


def _table(columns: list[Entry]) -> Source:
    numeric = [column for column in columns if column.values.dtype.kind in "fiu"]
    ordered = [column for column in numeric if not is_bookkeeping(column.name)]
    ordered = [column for column in ordered if not (is_weight(column.name) and sums_to_one(column.values))]
    names = [column.name for column in ordered]
    if names and sorted(names) == sorted(map(str, range(len(names)))):  # an array in all but type
        array = np.stack([ordered[names.index(str(index))].values for index in range(len(names))], 1)
        return Source([Entry("", array), *numeric], weights_by_name=True)
    return Source(numeric, weights_by_name=True, in_order=ordered)


def _numbers(column: Any) -> np.ndarray:
    """Missing values as NaN. A column that is not numbers is left as it is."""
    column = column.infer_objects() if column.dtype == object else column
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "fiu" else np.asarray(column)


def read_pandas(table: Any) -> Source:
    frame = table if hasattr(table, "columns") else table.to_frame()
    names = [
        ".".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    columns = [_numbers(frame.iloc[:, index]) for index in range(len(names))]
    # The header of a Cobaya or GetDist file starts with "#", which pandas takes for the first name.
    if names[:1] == ["#"] and frame.iloc[:, -1].isna().all():
        names, columns = names[1:], columns[:-1]
    source = _table(entries_of(zip(names, columns, strict=True)))
    levels = [(name, frame.index.get_level_values(name)) for name in frame.index.names if name is not None]
    return source._replace(entries=source.entries + entries_of((k, _numbers(v)) for k, v in levels))


def read_anesthetic(table: Any) -> Source:
    frame = table if hasattr(table, "columns") else table.to_frame()
    source = read_pandas(frame.drop_labels(1) if hasattr(frame, "drop_labels") else frame)
    return source._replace(weights=frame.get_weights()) if frame.isweighted() else source


def _at_unit_temperature(weights: Any, minus_log_density: Any, temperature: float) -> Any:
    """Weights for the posterior, from those for its power 1 / temperature, whose density is given."""
    if temperature == 1:
        return weights
    log_ratio = (1 - temperature) * np.asarray(minus_log_density)
    return weights * np.exp(log_ratio - log_ratio.max())


def read_cobaya(collection: Any) -> Source:
    columns = {entry.name: entry for entry in read_pandas(collection.data).entries}
    weights = _at_unit_temperature(
        columns.pop("weight").values, columns["minuslogpost"].values, collection.temperature
    )
    sampled = [columns[name] for name in collection.sampled_params]
    return Source(list(columns.values()), weights=weights, in_order=sampled)


def read_getdist(chain: Any) -> Source:
    infos = chain.paramNames.names
    columns = [
        Entry(name_in_note(info.comment, info.name), chain.samples[:, index])
        for index, info in enumerate(infos)
    ]
    sampled = [column for column, info in zip(columns, infos, strict=True) if not info.isDerived]
    temperature = float(getattr(getattr(chain, "properties", None), "params", {}).get("temperature", 1))
    weights = _at_unit_temperature(chain.weights, chain.loglikes, temperature)
    return Source(columns, weights=weights, in_order=sampled)


def read_bilby(result: Any) -> Source:
    columns = {entry.name: entry for entry in read_pandas(result.posterior).entries}
    sampled = [columns[name] for name in result.search_parameter_keys or ()]
    return Source(list(columns.values()), weights_by_name=True, in_order=sampled)


def read_records(records: Any) -> Source:
    """A structured array, or an astropy table's. Masked values become NaN."""

    def column(name: str) -> np.ndarray:
        values = records[name]
        return np.ma.filled(values.astype(float), np.nan) if values.dtype.kind in "fiu" else values

    source = _table([Entry(name, column(name)) for name in records.dtype.names])
    return source._replace(leading_axes=records.ndim)
