"""A Dataset mended for Zarr and NetCDF, which cannot hold every name, label and type."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xtc.labels.kinds import enumeration

ORIGINAL_NAME, ZONE = "original_name", "time_zone"
NOT_IN_ZARR = re.compile(r"[/\\]|^\.+$")
NOT_IN_NETCDF = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$")


def storable(dataset: xr.Dataset, unsafe: re.Pattern[str] = NOT_IN_ZARR) -> xr.Dataset:
    names, mended = safe_names(dataset, unsafe), dataset.copy()
    for name, variable in dataset.variables.items():
        if (plain := _plain(variable)) is not variable:
            (mended.coords if name in dataset.coords else mended)[name] = plain
        if name in names:
            mended.variables[name].attrs[ORIGINAL_NAME] = str(name)
    return mended.rename(names)


def safe_names(
    dataset: xr.Dataset, unsafe: re.Pattern[str] = NOT_IN_ZARR
) -> dict[Hashable, Hashable]:
    """The new name of each variable or dim that needs one."""
    names: dict[Hashable, Hashable] = {}
    for name in dict.fromkeys((*dataset.variables, *dataset.dims)):
        if (safe := unsafe.sub("_", str(name)) or "_") != name:
            safe = safe.replace(" ", "_")  # or its mask could not be listed as a coordinate
            while safe in dataset.variables or safe in names.values():
                safe += "_"
            names[name] = safe
    return names


def sample_of(dataset: xr.Dataset) -> xr.Dataset:
    """As small as can still show whether a format holds it. No lazy number is read."""
    sample = dataset.isel(dict.fromkeys(dataset.dims, slice(2)))
    for name, variable in list(sample.variables.items()):
        if variable.dtype.kind in "biufc" and name not in sample.indexes:
            cells = np.full(
                variable.shape, next(iter(enumeration(sample[name])), 0), variable.dtype
            )
            zeros = variable.copy(deep=False, data=cells)
            (sample.coords if name in sample.coords else sample)[name] = zeros
    return sample


def _plain(variable: xr.Variable) -> xr.Variable:
    """Times with a zone in UTC, periods by their starts, and text with no holes in it."""
    dtype = variable.dtype
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype | pd.CategoricalDtype):
        index = pd.Index(
            variable.data if not isinstance(variable, xr.IndexVariable) else variable.to_index()
        )
        notes = {ZONE: str(dtype.tz)} if isinstance(dtype, pd.DatetimeTZDtype) else {}
        index = index.tz_convert(None) if notes else index
        index = index.to_timestamp() if isinstance(dtype, pd.PeriodDtype) else index
        return xr.Variable(variable.dims, index.to_numpy(), variable.attrs | notes)
    if dtype.kind != "O" or variable.chunks or not variable.size:
        return variable
    cells = pd.Series(variable.values.ravel(), dtype=object)
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("string", "empty") and cells.hasnans:
        cells = cells.fillna("")
    elif kind in ("date", "datetime"):
        cells = pd.to_datetime(cells, utc=True).dt.tz_localize(None)
    elif kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        cells = cells.astype(float) if cells.hasnans or kind == "decimal" else cells.infer_objects()
    else:
        return variable
    return xr.Variable(variable.dims, cells.to_numpy().reshape(variable.shape), variable.attrs)
