"""NetCDF 3 and 4, with groups, and many files as one.

One file's times stay numbers, so that any calendar passes through as it is.
"""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr

from xtc.errors import XtcError
from xtc.io.chunks import SMALL_BYTES, block_sizes, chunked
from xtc.io.formats import (
    Groups,
    Reading,
    Request,
    Source,
    Writer,
    own,
)
from xtc.io.storable import NOT_IN_NETCDF, sample_of, storable
from xtc.labels import encoding
from xtc.labels.dates import time_axes
from xtc.labels.marks import RANGE_KEYS, marks_of

STORAGE_KEYS = ("zlib", "complevel", "shuffle", "fletcher32", "chunksizes", "char_dim_name")
COMPRESSIONS = "zstd", "bzip2"
CDF5 = "NETCDF3_64BIT_DATA"


def read(path: Path, reading: Reading | None = None, decode_times: bool = False) -> Source:
    """With no `reading`, the file is one of many."""
    with netCDF4.Dataset(path) as file:
        details = {"format": file.data_model}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        settings: Any = {"decode_times": decode_times, "decode_timedelta": False, "cache": False}
        groups = xr.open_groups(path, engine="netcdf4", **settings)
    is_large = not reading or sum(group.nbytes for group in groups.values()) > SMALL_BYTES
    for dataset in groups.values():
        for name, variable in list(dataset.data_vars.variables.items()):
            dataset[name] = chunked(variable, variable.encoding.get("chunksizes"), is_large)
    return Source(groups, "netcdf", details)


def read_many(paths: list[Path]) -> Source:
    try:
        try:  # as dates, since each file may count from its own
            sources = [read(path, decode_times=True) for path in paths]
        except ValueError:
            sources = [read(path) for path in paths]
        groups = {name: _joined([s.groups[name] for s in sources]) for name in sources[0].groups}
    except (KeyError, OSError, ValueError) as error:
        raise XtcError(
            f"the {len(paths)} files from {paths[0]} on cannot be joined: {error}. They must hold "
            "the same variables on one grid, at times that do not overlap."
        ) from error
    for dataset in groups.values():
        dataset.encoding["sources"] = list(map(str, paths))
    return Source(groups, "netcdf", sources[0].details)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    first = parts[0]
    if not any(variable.ndim for variable in first.variables.values()):
        return first
    for name, variable in first.variables.items():
        described = (encoding.portable(part[name].encoding) for part in parts)
        if len({repr(each) for each in described}) > 1:  # the first file's would wrap the others
            for part in parts:
                _unpack(part, name)
        if (
            variable.dtype.kind in "iuf"
            and len({str(p[name].attrs.get("units")) for p in parts}) > 1
        ):
            raise ValueError(f"they give {name!r} in different units")
    moments = [
        name for name, label in first.coords.items() if not label.ndim and label.dtype.kind in "MO"
    ]
    if moments and not any(time_axes(array) for array in first.data_vars.values()):
        maps = [name for name, array in first.data_vars.items() if array.ndim > 1]
        parts = [part.assign(part[maps].expand_dims(moments[:1]).data_vars) for part in parts]
    shared: Any = {"data_vars": "minimal", "coords": "minimal", "compat": "equals", "join": "exact"}
    joined = xr.combine_by_coords(parts, combine_attrs="override", **shared)
    assert isinstance(joined, xr.Dataset)
    joined.encoding = {"unlimited_dims": first.encoding.get("unlimited_dims", set())}
    return joined


def _unpack(dataset: xr.Dataset, name: Any) -> None:
    array = dataset[name]
    if array.attrs.keys() & set(RANGE_KEYS) and name in dataset.data_vars:
        dataset[name] = array.where(marks_of(array, None).observed(array.data))
    variable = dataset.variables[name]
    variable.attrs = {key: item for key, item in variable.attrs.items() if key not in RANGE_KEYS}
    variable.encoding = encoding.unpacked(variable.encoding)


def writer(source: Source, request: Request) -> Writer:
    """Writes a few cells of everything first, to learn whether the format holds it."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        samples = {path: sample_of(dataset) for path, dataset in source.groups.items()}
        _write(source, samples, Path(folder, "sample.nc"))
    return partial(_write, source)


def _write(source: Source, groups: Groups, path: Path) -> None:
    is_netcdf = source.format == "netcdf"
    data_model: Any = source.details["format"] if is_netcdf else "NETCDF4"
    # xarray would narrow CDF-5's unsigned and 64-bit types to those of the classic format.
    first = path.with_name(f"plain-{path.name}") if data_model == CDF5 else path
    for group, dataset in groups.items():
        dataset, before = storable(own(dataset), NOT_IN_NETCDF), source.groups[group].variables
        dataset.attrs = _storable(dataset.attrs)
        for name, variable in dataset.variables.items():
            stored = before[name].encoding if is_netcdf and name in before else None
            _prepare(variable, stored)
        # xarray would give a lone character, as a grid mapping often is, a dim of its own.
        lone = {n: v for n, v in dataset.variables.items() if v.dtype == "S1" and not v.ndim}
        lone = {n: v for n, v in lone.items() if "char_dim_name" not in v.encoding}
        try:
            with warnings.catch_warnings():
                # Of integers with no fill value: those that have a gap were given one.
                warnings.filterwarnings("ignore", "saving variable .* without any _FillValue")
                mode: Any = "a" if first.exists() else "w"
                model: Any = "NETCDF4" if data_model == CDF5 else data_model
                dataset.drop_vars(list(lone)).to_netcdf(
                    first, mode, model, group or None, "netcdf4"
                )
            _add_characters(first, group, lone)
            if data_model == CDF5:
                _copy_as_cdf5(first, path)
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            remedy = (
                "Check the free space"
                if isinstance(error, RuntimeError)
                else "Convert what it names"
            )
            raise XtcError(
                f"the NetCDF library cannot write the data: {error}. {remedy}, or write a Zarr "
                "store."
            ) from error


def _add_characters(path: Path, group: str, variables: dict[Any, xr.Variable]) -> None:
    for name, variable in variables.items():
        with netCDF4.Dataset(path, "a") as file:
            made = (file[group] if group else file).createVariable(name, "S1")
            made.setncatts(
                {key: item for key, item in variable.attrs.items() if key != "_FillValue"}
            )
            made[...] = variable.values


def _copy_as_cdf5(source: Path, path: Path) -> None:
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(path, "w", format=CDF5) as new:  # type: ignore[arg-type]
        new.setncatts(vars(old))
        for name, dim in old.dimensions.items():
            new.createDimension(name, None if dim.isunlimited() else len(dim))
        for name, variable in old.variables.items():
            notes = dict(vars(variable))
            fill = notes.pop("_FillValue", None)
            new.createVariable(
                name, variable.dtype, variable.dimensions, fill_value=fill
            ).setncatts(notes)
        for file in old, new:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
        for name, variable in old.variables.items():
            places = da.core.slices_from_chunks(block_sizes(variable)) if variable.ndim else [...]
            for place in places if variable.size else ():
                new[name][place] = variable[place]


def _prepare(variable: xr.Variable, stored: dict[Any, Any] | None) -> None:
    """`stored` is the variable's encoding in the NetCDF file that it came from."""
    fresh = encoding.portable(variable.encoding)
    variable.attrs = _storable(variable.attrs)
    if stored is not None:
        fresh |= {key: stored[key] for key in STORAGE_KEYS if stored.get(key)}
        for name in filter(stored.get, COMPRESSIONS):
            fresh["compression"] = name
        if isinstance(blosc := stored.get("blosc"), dict):
            fresh |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
        if "missing_value" in fresh:  # xarray would write it only if it were the fill value
            del fresh["missing_value"]
            variable.attrs["missing_value"] = stored["missing_value"]
        if "_FillValue" not in variable.attrs:
            fresh.setdefault("_FillValue", None)
    elif variable.dtype.kind in "OTU":
        fresh.pop("dtype", None)
    if variable.dtype == np.float16:  # which NetCDF lacks
        fresh["dtype"] = np.dtype(np.float32)
    if variable.dtype.kind == "b" and stored is None and variable.ndim > 1:
        fresh["zlib"] = True
    variable.encoding = fresh


def _storable(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """NetCDF has no booleans, None or nesting."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(isinstance(v, str) for v in value) or all(
                type(v) in (int, float) for v in value
            )
        return not (value is None or isinstance(value, bool | dict))

    return {key: value if is_plain(value) else json.dumps(value) for key, value in attrs.items()}
