"""Zarr stores, local or on an object store."""

import posixpath
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import xarray as xr

from xtc.errors import XtcError
from xtc.io.chunks import coalesced
from xtc.labels import encoding
from xtc.location import Location

MARKERS = ("zarr.json", ".zgroup", ".zarray")
METADATA = (*MARKERS, ".zmetadata")
REQUESTS = 16  # at once, to an object store


def is_store(place: Location) -> bool:
    return any((place / name).exists() for name in MARKERS)


def is_access_error(error: Exception) -> bool:
    """s3fs passes on botocore's errors for missing credentials and hosts that do not answer."""
    return isinstance(error, OSError) or type(error).__module__.startswith("botocore")


def open_store(given: Any) -> xr.Dataset:
    place = given if isinstance(given, Location) else Location.of(given)
    assert place
    try:
        if not is_store(place):
            if not place.exists():
                raise XtcError(f"{place} does not exist. Check the path.")
            raise XtcError(f"{place} is not a Zarr store. Convert it with xarray's to_zarr.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_zarr(place.for_zarr())
    except (KeyError, TypeError, ValueError) as error:
        raise XtcError(
            f"xarray cannot open {place}: {error}. It must be a Zarr group whose arrays have "
            "dimension names, as xarray's to_zarr writes."
        ) from error
    except Exception as error:
        if not is_access_error(error):
            raise
        raise XtcError(f"{place} cannot be read: {error}. Check your access to it.") from error


def write(dataset: xr.Dataset, place: Location, zarr_format: int) -> None:
    with warnings.catch_warnings():
        # Zarr 3 has yet to standardise consolidated metadata and fixed-width text.
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        _writable(dataset).to_zarr(place.for_zarr(), mode="w-", zarr_format=zarr_format)


def replace_by_copy(new: Location, place: Location) -> None:
    """An object store cannot rename. Metadata goes first and comes last, so no part ever opens."""
    fs = place.fs

    def copy(name: str) -> None:
        fs.cp_file((new / name).path, (place / name).path)

    with ThreadPoolExecutor(REQUESTS) as pool:
        for names in reversed(_in_stages(place)):
            list(pool.map(fs.rm_file, [(place / name).path for name in names]))
        for names in _in_stages(new):
            list(pool.map(copy, names))


def _in_stages(store: Location) -> list[list[str]]:
    """Its chunks, then its arrays' metadata, then its own, with what makes it a store last."""
    stages: list[list[str]] = [[], [], [], []]
    for path in store.fs.find(store.path):
        name = posixpath.relpath(path, store.path)
        stage = (posixpath.basename(name) in METADATA) + (name in METADATA) + (name in MARKERS)
        stages[stage].append(name)
    return stages


def _writable(dataset: xr.Dataset) -> xr.Dataset:
    """Inherited chunks and codecs make writes fail, so each variable's encoding is built anew."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        fresh: dict[Any, Any] = encoding.portable(variable.encoding)
        if variable.dtype.kind in "OTU":
            fresh.pop("dtype", None)  # text read back from a store names a width it may not have
        if variable.chunks and variable.size:
            variable = variable.copy(deep=False, data=coalesced(variable.data))
            # Zarr's chunks are regular, and two tasks must never write into one.
            fresh["chunks"] = tuple(map(max, variable.data.chunks))
            variable = variable.chunk(dict(zip(variable.dims, fresh["chunks"], strict=True)))
            (dataset.coords if name in dataset.coords else dataset)[name] = variable
        dataset.variables[name].encoding = fresh
    return dataset
