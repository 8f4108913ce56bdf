"""A pandas DataFrame or Series, completed in its own shape."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.io import tables
from xtc.io.formats import Reading, Source
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE
from xtc.labels.result import COMPANIONS
from xtc.pipeline.options import Options

Complete = Callable[[xr.Dataset, Any, Options], xr.Dataset]


def complete_series(series: pd.Series, options: Options, complete: Complete) -> Any:
    """A Series, or with an interval a DataFrame that holds the bounds too."""
    name = "value" if series.name is None else series.name
    masks = {role: getattr(options, role) for role in ("mask", "domain")}
    masks = {
        role: each.to_frame(name) for role, each in masks.items() if isinstance(each, pd.Series)
    }
    frame = complete_frame(series.to_frame(name), [name], replace(options, **masks), complete)
    if options.interval:
        return frame
    result = frame[name].rename(series.name)
    result.attrs = series.attrs | frame.attrs
    return result


def complete_frame(
    frame: pd.DataFrame, variables: Any, options: Options, complete: Complete
) -> pd.DataFrame:
    """No row is added. A named index labels the cells, and a plain count of the rows may not."""
    unwanted = None
    if isinstance(options.domain, pd.DataFrame):
        unwanted = ~options.domain.reindex_like(frame).fillna(False).astype(bool)
    source, asked, options = read_frame(frame, variables, options)
    filled = complete(source.groups[""], asked, options)
    result, places = frame.copy(), source.details["places"]
    for column in frame.columns:
        name = str(column)
        if mask_name(name) not in filled.coords:
            continue
        cells = filled[name].values.ravel()[places]
        is_kept = filled[mask_name(name)].values.ravel()[places]
        is_kept = is_kept if unwanted is None else is_kept | unwanted[column].to_numpy()
        result[column] = _in_type(frame[column], cells, is_kept)
        for role in (role for role in COMPANIONS if f"{name}_{role}" in filled):
            result[_beside(column, role)] = filled[f"{name}_{role}"].values.ravel()[places]
    result.attrs |= {key: filled.attrs[key] for key in [ATTRIBUTE] if key in filled.attrs}
    return result


def read_frame(
    frame: pd.DataFrame, variables: Any, options: Options
) -> tuple[Source, list[str] | None, Options]:
    """The table, the names of `variables` in it, and the options less any masks that are tables."""
    names = list(map(str, frame.columns))
    if len(set(names)) < len(names):
        raise XtcError("two columns of the DataFrame have one name. Rename one.")
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    asked = None if variables is None else list(map(str, [variables] if is_one else variables))
    if isinstance(options.mask, pd.DataFrame):
        frame = frame.where(options.mask.reindex_like(frame).fillna(True).astype(bool))
        options = replace(options, mask=None)
    if isinstance(options.domain, pd.DataFrame):
        options = replace(options, domain="all")
    try:
        return _read(frame.set_axis(names, axis=1), asked, options), asked, options
    except XtcError as error:
        hint = " In a DataFrame, the index says what --dims does, and variables= what --var does."
        raise XtcError(f"{error}{hint * ('--' in str(error))}") from error


def _read(frame: pd.DataFrame, asked: list[str] | None, options: Options) -> Source:
    index, reading = frame.index, Reading(values=asked or (), missing=options.missing)
    rows = frame.set_axis(range(1, len(frame) + 1))
    is_count = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if is_count and not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return tables.from_rows(rows, "row", reading)
    dims = []
    for level, name in enumerate(index.names):
        dims.append(f"level_{level}" if name is None or str(name) in frame else str(name))
        labels = index.get_level_values(level)
        rows.insert(
            level, dims[-1], labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
        )
    # An index that repeats, such as a time for each of several stations, is only a part of the key.
    is_key = index.nunique() > 0.5 * len(index) and not is_count
    if is_count and frame.shape[1] > 2 and any(map(tables.is_key_name, frame.columns)):
        return tables.from_rows(rows.drop(columns=dims), "row", reading)
    return tables.from_rows(rows, "row", replace(reading, dims=dims if is_key or is_count else ()))


def _in_type(before: pd.Series, cells: np.ndarray, is_kept: np.ndarray) -> pd.Series:
    """The column with its fills, in its own type if that can hold them."""
    fills = cells[~is_kept]
    is_whole = not (np.nan_to_num(fills) % 1).any()
    is_nullable = isinstance(before.dtype, pd.api.extensions.ExtensionDtype)
    fits = before.dtype.kind == "f" or (is_whole and (is_nullable or not np.isnan(fills).any()))
    after = (
        before.copy()
        if fits and before.dtype.kind in "iuf"
        else pd.to_numeric(before, "coerce").astype(float)
    )
    after[~is_kept] = pd.Series(fills).astype(after.dtype).array
    return after


def _beside(column: Hashable, role: str) -> Hashable:
    if isinstance(column, tuple):
        return (*column[:-1], f"{column[-1]}_{role}")
    return f"{column}_{role}"
