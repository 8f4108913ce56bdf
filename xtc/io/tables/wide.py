"""A wide table, with a row for each time and a column for each series, as a Dataset and back."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.io.formats import Source
from xtc.io.tables.columns import Table, as_column, as_variable
from xtc.io.tables.keys import notes_on_absent_times
from xtc.io.tables.roles import DATE_PARTS, Roles
from xtc.labels.gaps import mask_name
from xtc.labels.result import companion_names


def read(table: Table, roles: Roles) -> tuple[xr.Dataset, dict[str, Any]]:
    """The rows keep their order, and any that `--step` adds go where they belong."""
    [(dim, key)] = roles.keys.items()
    added = np.setdiff1d(np.arange(len(key.labels)), key.codes)
    codes, order = np.concatenate([key.codes, added]), np.arange(len(key.codes) + len(added))
    if len(added):
        order = np.argsort(codes if key.codes[0] <= key.codes[-1] else -codes, kind="stable")
    rows = table.rows.reset_index(drop=True)
    if len(added):
        rows = rows.astype({name: "Int64" for name in rows if rows[name].dtype.kind in "iu"})
        rows = rows.reindex(range(len(codes)))
        _label_added_rows(rows, len(key.codes), pd.DatetimeIndex(key.labels[added]))
    if table.reading.step and dim in rows:
        rows[dim] = (key.labels if key.typed is None else key.typed)[codes]
    rows = rows.iloc[order].reset_index(drop=True)
    dataset = xr.Dataset(coords={dim: key.labels[codes[order]]})
    for name in rows.columns.drop(dim, errors="ignore"):
        if name in roles.values:
            numbers = np.pad(table.numbers(name), (0, len(added)), constant_values=np.nan)
            dataset[name] = as_variable(dim, numbers[order])
        elif name in map(mask_name, roles.values):
            dataset.coords[name] = (
                dim,
                rows[name].astype(str).str.lower().isin(["true", "1"]).to_numpy(),
            )
        else:
            dataset[name] = xr.Variable((dim,), rows[name].to_numpy(object), fastpath=True)
    places = np.argsort(order)[: len(key.codes)]
    return dataset, {"rows": rows, "places": places, "notes": notes_on_absent_times(dim, key)}


def _label_added_rows(rows: pd.DataFrame, first: int, times: pd.DatetimeIndex) -> None:
    """With what is the same in every row, and with the parts of their dates."""
    for name in rows:
        if name.lower() in DATE_PARTS and rows[name].iloc[:first].astype(str).str.isdigit().all():
            parts = getattr(times, name.lower())
            rows.loc[first:, name] = parts if rows[name].dtype.kind in "iuf" else parts.astype(str)
        elif rows[name].iloc[:first].nunique(dropna=False) == 1:
            rows.loc[first:, name] = rows[name].iloc[0]


def to_rows(source: Source, dataset: xr.Dataset) -> pd.DataFrame:
    """The table as it came, with the completed columns and any bounds."""
    rows = source.details["rows"].copy()
    for name in source.details["values"]:
        is_text = pd.api.types.is_string_dtype(rows[name].dropna())
        if is_text or mask_name(name) in dataset.coords:
            rows[name] = as_column(dataset[name].variable, dataset[name].values)
        for companion in companion_names(name):
            if companion in dataset:
                rows[companion] = dataset[companion].values
            elif companion in rows:  # an earlier fill's, which no longer hold
                del rows[companion]
    return rows
