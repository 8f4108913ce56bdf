"""A long table, with one row for each cell, as a Dataset and back."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.io.formats import Source
from xtc.io.tables.columns import Table, as_column, as_variable
from xtc.io.tables.keys import MOST_CELLS, notes_on_absent_times, warn_of_lookalikes
from xtc.io.tables.roles import Roles
from xtc.labels.dates import with_dates
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE
from xtc.labels.result import companion_names

SLAB_CELLS = 500_000
MOST_DIGITS, SAMPLE = 7, 10_000


def read(table: Table, roles: Roles) -> tuple[xr.Dataset, dict[str, Any]]:
    rows, keys, dims, values = table.rows, roles.keys, list(roles.keys), roles.values
    shape = tuple(len(key.labels) for key in keys.values())
    if (cells := math.prod(shape)) > MOST_CELLS:
        sizes = " × ".join(f"{length:,} {dim}" for dim, length in zip(dims, shape, strict=True))
        raise XtcError(
            f"the table's {len(rows):,} rows span {sizes} = {cells:,} cells "
            f"({cells * 8 / 1e9:,.1f} GB), over the limit of {MOST_CELLS:,}. Check --dims, round "
            "times to a common --step, or keep the labels that have most rows."
        )
    for dim, key in keys.items():
        warn_of_lookalikes(dim, key)
    codes = {dim: key.codes for dim, key in keys.items()}
    places = np.ravel_multi_index(list(codes.values()), shape)
    dataset = xr.Dataset(coords={dim: key.labels for dim, key in keys.items()})
    added = {companion for name in values for companion in companion_names(name)}
    for name in (name for name in rows.columns if name not in dims):
        if name in values or name in added:
            numbers = table.numbers(name)
            _check_repeats(rows, table.unit, dims, places, name, numbers)
            dense, seen = np.full(shape, np.nan), numbers == numbers
            dense.flat[places[seen]] = numbers[seen]
            dataset[name] = as_variable(dims, dense)
        elif name in map(mask_name, values):
            dataset.coords[name] = dims, np.zeros(shape, bool)
            dataset[name].data.flat[places] = rows[name].astype(str).str.lower().isin(["true", "1"])
        else:
            dataset[name] = _carried(rows[name], codes, shape)
    typed = {dim: key.typed for dim, key in keys.items() if key.typed is not None}
    notes = [note for pair in keys.items() for note in notes_on_absent_times(*pair)]
    return dataset, {"typed": typed, "places": places, "notes": notes}


def _check_repeats(
    rows: pd.DataFrame,
    unit: str,
    dims: list[str],
    places: np.ndarray,
    name: str,
    numbers: np.ndarray,
) -> None:
    """A row may come twice, but a cell cannot have two values."""
    cells = pd.DataFrame({"place": places, "value": numbers}).dropna().drop_duplicates()
    if len(clashes := cells[cells.duplicated("place", keep=False)]):
        first, second = clashes.index[clashes.place == clashes.place.iloc[0]][:2]
        labels = ", ".join(f"{dim} {str(rows[dim].iloc[first])!r}" for dim in dims)
        raise XtcError(
            f"{unit}s {rows.index[first]} and {rows.index[second]} are duplicates: both are for "
            f"{labels}, with {name} {numbers[first]:g} and {numbers[second]:g}. Keep one, or add "
            "the column that tells them apart to --dims."
        )


def _carried(column: pd.Series, codes: dict[str, np.ndarray], shape: tuple[int, ...]) -> Any:
    """Any other column, as it is. One that goes with a label, like a name, reaches new rows too."""
    dims, blank = list(codes), "" if pd.api.types.is_string_dtype(column) else None
    for dim, length in zip(codes, shape, strict=True):
        if column.groupby(codes[dim]).nunique(dropna=False).max() == 1:
            dims, shape = [dim], (length,)
            break
    dense = np.full(shape, blank, object)
    dense[tuple(codes[dim] for dim in dims)] = column.to_numpy(object)
    return xr.Variable(dims, dense, fastpath=True)


def rounded(dataset: xr.Dataset) -> xr.Dataset:
    """With fills and bounds that have one more digit than the observations."""
    dataset = dataset.copy()
    for name, array in list(dataset.items()):
        is_filled = ATTRIBUTE in array.attrs and mask_name(name) in dataset.coords
        if not is_filled or array.dtype.kind != "f":
            continue
        observed, values = dataset[mask_name(name)].values, array.values
        seen = values[observed]
        decimals = _decimals(seen[:: max(len(seen) // SAMPLE, 1)])
        for each in (n for n in (name, *companion_names(name)) if n in dataset):
            cells = dataset[each].values
            digits = 3 if str(each).endswith("_confidence") else decimals
            dataset[each] = dataset[each].copy(data=np.where(observed, cells, cells.round(digits)))
    return dataset


def _decimals(seen: np.ndarray) -> int:
    most = MOST_DIGITS - 1 - math.floor(math.log10(float(np.ptp(seen)) or 1))
    counts = (n for n in range(max(most, 0)) if (seen.round(n) == seen).all())
    return max(next(counts, most - 1) + 1, 2)


def to_rows(source: Source, dataset: xr.Dataset, dims: tuple[Any, ...]) -> Iterator[pd.DataFrame]:
    """A row for every cell, in slabs."""
    dataset, details = with_dates(dataset), source.details
    fitting = [name for name, v in dataset.variables.items() if v.dims and set(v.dims) <= set(dims)]
    names = list(dict.fromkeys([*details.get("columns", dims), *fitting]))
    columns = {name: dataset[name].variable for name in names}
    columns |= {
        dim: xr.Variable((dim,), labels, fastpath=True)
        for dim, labels in details.get("typed", {}).items()
    }
    for dim, index in dataset.indexes.items():
        if dim in columns and isinstance(index, xr.CFTimeIndex):  # no table has such calendars
            columns[dim] = xr.Variable(dim, list(map(str, index)))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    length = max(SLAB_CELLS * sizes[dims[0]] // math.prod(sizes.values()), 1)
    for first in range(0, sizes[dims[0]], length):
        part = {dims[0]: slice(first, first + length)}
        slab = sizes | {dims[0]: min(length, sizes[dims[0]] - first)}
        frame = {}
        for name, variable in columns.items():
            cells = (
                variable.isel(part, missing_dims="ignore").compute().set_dims(slab).values.ravel()
            )
            frame[str(name)] = as_column(variable, cells)
        yield pd.DataFrame(frame)
