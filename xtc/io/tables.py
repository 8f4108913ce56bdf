"""A long table, with one row for each cell, as a Dataset and back."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.io import spellings
from xtc.io.formats import Groups, Reading, Request, Source
from xtc.labels.dates import TIME_NAMES, with_dates
from xtc.labels.gaps import mask_name
from xtc.labels.result import companion_names

MOST_CELLS = 100_000_000
SLAB_CELLS = 500_000
INTEGERS = {"dtype": np.dtype(np.int32), "_FillValue": np.iinfo(np.int32).min}


def from_rows(rows: pd.DataFrame, unit: str, reading: Reading, is_local: bool = False) -> Source:
    """The index of `rows` counts in `unit`s, such as lines."""
    if rows.empty:
        raise XtcError("the table has no rows below its header. Check the file.")
    dims, values = _roles(list(rows.columns), reading)
    keys = {dim: _key(rows[dim], unit, reading, is_local) for dim in dims}
    shape = tuple(len(labels) for _, labels, _ in keys.values())
    if (cells := math.prod(shape)) > MOST_CELLS:
        sizes = " × ".join(f"{length:,} {dim}" for dim, length in zip(dims, shape, strict=True))
        raise XtcError(
            f"the table's {len(rows):,} rows span {sizes} = {cells:,} cells "
            f"({cells * 8 / 1e9:,.1f} GB), over the limit of {MOST_CELLS:,}. Check --dims, round "
            "times to a common step, or keep the labels that have most rows."
        )
    if not reading.dims and len(rows) > 4 and min(shape) > 0.9 * len(rows):
        raise XtcError(
            f"hardly any label of {' or '.join(dims)} comes twice. xtc reads long tables, with one "
            "row for each cell, such as station, time, value. Reshape it, or check --dims."
        )
    places = np.ravel_multi_index([codes for codes, _, _ in keys.values()], shape)
    dataset = xr.Dataset(coords={dim: labels for dim, (_, labels, _) in keys.items()})
    added = {companion for name in values for companion in companion_names(name)}
    for name in (name for name in rows.columns if name not in dims):
        if name in values or name in added:
            numbers = _numbers(rows[name], unit, reading, is_local)
            _check_repeats(rows, unit, dims, places, name, numbers)
            dense, seen = np.full(shape, np.nan), numbers == numbers
            dense.flat[places[seen]] = numbers[seen]
            is_whole = (numbers[seen] % 1 == 0).all() and (np.abs(numbers[seen]) < 2**31).all()
            dataset[name] = xr.Variable(dims, dense, encoding=INTEGERS if is_whole else {})
        elif name in map(mask_name, values):
            dataset.coords[name] = dims, np.zeros(shape, bool)
            dataset[name].data.flat[places] = rows[name].astype(str).str.lower().isin(["true", "1"])
        else:
            dataset[name] = _carried(rows[name], {dim: key[0] for dim, key in keys.items()}, shape)
    typed = {dim: labels for dim, (_, _, labels) in keys.items() if labels is not None}
    return Source(
        {"": dataset}, "table", {"columns": list(rows.columns), "typed": typed, "values": values}
    )


def _roles(columns: list[str], reading: Reading) -> tuple[list[str], list[str]]:
    def column(name: str) -> str:
        matches = [each for each in columns if each.casefold() == name.strip().casefold()]
        if not matches:
            raise XtcError(
                f"there is no column {name!r}. Choose from {', '.join(map(repr, columns))}."
            )
        return name if name in matches else matches[0]

    dims, values = (
        list(dict.fromkeys(map(column, names))) for names in (reading.dims, reading.values)
    )
    added = {extra for name in columns for extra in (mask_name(name), *companion_names(name))}
    free = [name for name in columns if name not in (*dims, *values, *added)]
    values = values or [free.pop() for _ in free[-1:]]
    dims = dims or (free if len(free) == 2 else [])
    if len(dims) < 2 or not values or set(dims) & set(values):
        raise XtcError(
            f"the columns are {', '.join(map(repr, columns))}. Name two or more that label a cell "
            "with --dims, and another that holds its value with --var, as in --dims station,time "
            "--var temperature."
        )
    return dims, values


def _distinct(column: pd.Series, unit: str) -> tuple[np.ndarray, pd.Series]:
    """Each row's code, and the distinct entries, indexed by where each first stands."""
    codes, entries = pd.factorize(column, use_na_sentinel=False)
    firsts = column.index[np.unique(codes, return_index=True)[1]]
    return codes, pd.Series(entries, [f"{unit} {number}" for number in firsts])


def _numbers(column: pd.Series, unit: str, reading: Reading, is_local: bool) -> np.ndarray:
    if not pd.api.types.is_string_dtype(column.dropna()):
        try:
            return column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise XtcError(
                f"the column {column.name!r} holds no numbers. Choose another."
            ) from error
    codes, texts = _distinct(column.fillna(""), unit)
    return spellings.numbers(texts, str(column.name), reading.decimal, is_local).to_numpy()[codes]


def _key(column: pd.Series, unit: str, reading: Reading, is_local: bool) -> tuple[Any, Any, Any]:
    """Each row's index along a dim, the dim's sorted labels, and those as they were typed."""
    codes, typed = _distinct(column.astype(object) if column.dtype == "category" else column, unit)
    if (blank := typed.isna() | (typed == "")).any():
        raise XtcError(
            f"{typed.index[blank][0]} has no {column.name}. Give it one, or remove it if it is a "
            "note or a total."
        )
    meant = typed
    if pd.api.types.is_string_dtype(typed):
        meant, typed = _meaning(typed.astype(str), str(column.name), reading, is_local)
    elif pd.api.types.infer_dtype(typed) in ("date", "datetime", "datetime64"):
        meant = pd.to_datetime(typed, utc=True).dt.tz_localize(None)
    labels, firsts, order = np.unique(meant.to_numpy(), return_index=True, return_inverse=True)
    if reading.step and labels.dtype.kind == "M":
        every = _every_step(labels, reading.step)
        return np.searchsorted(every, labels)[order][codes], every, None
    return order[codes], labels, None if typed is None else typed.to_numpy()[firsts]


def _meaning(texts: pd.Series, name: str, reading: Reading, is_local: bool) -> tuple[Any, Any]:
    """Dates and numbers have an order. Codes such as 007 are text."""
    is_time = any(word in name.lower() for word in ("date", "time")) or name.lower() in TIME_NAMES
    dotted = texts.str.replace(",", ".") if is_local or reading.decimal == "," else texts
    is_numeric = dotted.str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?").all()
    is_padded = is_time or name.lower() in ("hour", "minute")
    is_numeric |= is_padded and texts.str.fullmatch(r"\d{1,15}").all()
    if not is_numeric or (is_time and (reading.date_format or texts.str.len().eq(8).all())):
        form = reading.date_format if is_time or not is_numeric else None
        if (dates := spellings.dates(texts, name, form, is_time)) is not None:
            is_kept = dates.dtype.kind == "m" or texts.str.match(r"\d{4}-\d\d").all()
            return dates, texts if is_kept else None
    if is_numeric and (numbers := pd.to_numeric(dotted)).is_unique:
        return numbers, dotted
    return texts.str.normalize("NFC").astype(object), texts  # macOS spells accents apart


def _every_step(dates: np.ndarray, step: str) -> np.ndarray:
    try:
        count = (dates[-1] - dates[0]) / pd.Timedelta(step.replace("d", "D"))
    except (ValueError, ZeroDivisionError) as error:
        raise XtcError(f"--step {step} is not valid. Give a duration such as 1h or 1D.") from error
    if not 0 <= count <= MOST_CELLS:
        raise XtcError(f"--step {step} makes {count:,.0f} steps, and the limit is {MOST_CELLS:,}.")
    every = pd.date_range(dates[0], dates[-1], freq=pd.Timedelta(step.replace("d", "D"))).to_numpy()
    if (strays := ~np.isin(dates, every)).any():
        raise XtcError(f"{dates[strays][0]} is not on a step of {step}. Give a shorter --step.")
    return every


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


def check(source: Source, request: Request) -> tuple[str, tuple[Any, ...]]:
    """The group and the dims of the rows."""
    layouts = {(group, source.groups[group][name].dims) for group, name in request.variables}
    if len(layouts) != 1:
        raise XtcError("a table holds variables of the same dims. Choose some with --var.")
    [(group, dims)] = layouts
    if (cells := math.prod(source.groups[group].sizes[dim] for dim in dims)) > MOST_CELLS:
        raise XtcError(f"{cells:,} rows are over the limit of {MOST_CELLS:,}. Write a .nc file.")
    return group, dims


def to_rows(
    source: Source, groups: Groups, group: str, dims: tuple[Any, ...]
) -> Iterator[pd.DataFrame]:
    """A row for every cell, in slabs."""
    dataset, details = with_dates(groups[group]), source.details
    fitting = [name for name, v in dataset.variables.items() if v.dims and set(v.dims) <= set(dims)]
    names = list(dict.fromkeys([*details.get("columns", dims), *fitting]))
    columns = {name: dataset[name].variable for name in names}
    columns |= {dim: xr.Variable(dim, labels) for dim, labels in details.get("typed", {}).items()}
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
            frame[str(name)] = pd.Series(cells, dtype=object if cells.dtype == object else None)
            if (
                variable.encoding.get("_FillValue") == INTEGERS["_FillValue"]
                and source.format == "table"
            ):
                frame[str(name)] = frame[str(name)].astype("Int64")
        yield pd.DataFrame(frame)
