"""Zarr stores, local or on an object store."""

import base64
import posixpath
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from xarray.conventions import encode_cf_variable

from xtc.errors import XtcError
from xtc.io.chunks import coalesced
from xtc.io.formats import Groups, Reading, Request, Source, Writer, own
from xtc.io.storable import sample_of, storable
from xtc.labels import encoding
from xtc.labels.report import ATTRIBUTE
from xtc.system.location import Location

MARKERS = ("zarr.json", ".zgroup", ".zarray")
METADATA = (*MARKERS, ".zmetadata")
V2_DIMS = "_ARRAY_DIMENSIONS"
ADDED = (ATTRIBUTE, "alphabet", "alphabet_ordered")
STORED = "xtc_stored"


def is_store(place: Location) -> bool:
    return any((place / name).exists() for name in MARKERS)


def is_access_error(error: Exception) -> bool:
    """s3fs passes on botocore's errors for missing credentials and hosts that do not answer."""
    return isinstance(error, OSError) or type(error).__module__.startswith("botocore")


def open_groups(place: Location) -> Groups:
    with _reading(place):
        opened = xr.open_groups(place.for_zarr(), engine="zarr", chunks={})
    return {path.strip("/"): dataset for path, dataset in opened.items()}


def read(location: str, reading: Reading) -> Source:
    place = Location.of(location)
    assert place
    place.check_answers()
    with _reading(place):
        if not is_store(place):
            if not place.exists():
                raise XtcError(f"{place} does not exist. Check the path.")
            raise XtcError(
                f"{place} is not a Zarr store. Give the folder that holds zarr.json or .zgroup."
            )
        root = zarr.open(place.for_zarr(), mode="r")
        if isinstance(root, zarr.Array):
            return Source({"": _labelled({"array": root}, {})}, "zarr", {"bare": root})
        nodes = {"": root, **dict(root.members(max_depth=None))}
        if all(_dims(node) is not None for node in nodes.values() if isinstance(node, zarr.Array)):
            return Source(open_groups(place), "zarr")
        groups = {path: node for path, node in nodes.items() if isinstance(node, zarr.Group)}
        return Source(
            {path: _labelled(dict(g.arrays()), g.attrs) for path, g in groups.items()}, "zarr"
        )


@contextmanager
def _reading(place: Location) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            warnings.simplefilter("ignore", xr.SerializationWarning)
            yield
    except (KeyError, TypeError, ValueError) as error:
        raise XtcError(
            f"xarray cannot open {place}: {error}. Check that the store is whole."
        ) from error
    except Exception as error:
        if not is_access_error(error):
            raise
        raise XtcError(f"{place} cannot be read: {error}. Check your access to it.") from error


def _dims(array: zarr.Array) -> Any:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(V2_DIMS)
    return () if not array.ndim else names if names and all(names) else None  # type: ignore[arg-type]


def _labelled(arrays: dict[str, zarr.Array], attrs: Any) -> xr.Dataset:
    """For arrays that xarray will not open. Unnamed dims of one place and length are one."""
    variables, sizes = {}, dict[str, int]()
    for name, array in arrays.items():
        dims = _dims(array) or [
            f"dim_{axis}" if sizes.setdefault(f"dim_{axis}", n) == n else f"dim_{axis}_{n}"
            for axis, n in enumerate(array.shape)
        ]
        notes = {key: note for key, note in array.attrs.items() if key != V2_DIMS}
        stored = {key: getattr(array, key) for key in ("chunks", "compressors", "filters", "dtype")}
        if array.metadata.zarr_format == 3:
            stored |= {key: getattr(array, key) for key in ("shards", "serializer", "fill_value")}
        if array.metadata.zarr_format == 2:
            if array.fill_value is not None and (array.fill_value or array.dtype.kind in "iu"):
                notes["_FillValue"] = array.fill_value
        elif isinstance(notes.get("_FillValue"), str):  # as xarray spells a float
            notes["_FillValue"] = np.frombuffer(base64.b64decode(str(notes["_FillValue"])), "<f8")[
                0
            ]
        variables[name] = xr.Variable(dims, da.from_zarr(array), notes, stored)
    return xr.Dataset(variables, attrs=dict(attrs))


def writer(source: Source, request: Request) -> Writer | None:
    """A bare array comes back as one. An interval, samples and an update need a group."""
    needs_group = request.has_interval or request.has_samples or request.is_update
    if (bare := source.details.get("bare")) is None or needs_group:
        return None

    def write_bare(groups: Groups, path: Path) -> None:
        array = groups[""]["array"]
        added = {key: array.attrs[key] for key in ADDED if key in array.attrs}
        is_2 = bare.metadata.zarr_format == 2
        data = da.asarray(array.data)
        data = data.rechunk(bare.shards or data.chunksize)
        target = zarr.create_array(
            path,
            shape=data.shape,
            dtype=data.dtype,
            chunks=bare.chunks if bare.shards else data.chunksize,
            shards=bare.shards,
            compressors=bare.compressors,
            fill_value=array.attrs.get("_FillValue") if is_2 else bare.fill_value,
            dimension_names=None if is_2 else bare.metadata.dimension_names,
            attributes=dict(bare.attrs) | added,
            zarr_format=bare.metadata.zarr_format,
            config={"write_empty_chunks": True},
        )
        da.store(data, target, lock=False)  # type: ignore[arg-type]

    return write_bare


def write(groups: Groups, place: Location, zarr_format: int) -> dict[str, Location]:
    """Returns, by path, the arrays whose chunks lie elsewhere and have yet to be brought in."""
    stored: dict[str, Location] = {}
    for path, dataset in groups.items():
        dataset = own(dataset)
        arrays = {
            n: v.encoding[STORED] for n, v in dataset.variables.items() if STORED in v.encoding
        }
        where: Any = {"group": path or None, "zarr_format": zarr_format}
        with writing():
            dataset = _writable(dataset, zarr_format)
            dataset.to_zarr(place.for_zarr(), mode="w-", **where | {"compute": not arrays})
            lazy = {n: v for n, v in dataset.variables.items() if v.chunks and n not in arrays}
            if arrays and lazy:
                xr.Dataset(lazy).to_zarr(place.for_zarr(), mode="r+", **where)
        stored |= {posixpath.join(path, str(name)): each.place for name, each in arrays.items()}
    return stored


def check_can_hold(dataset: xr.Dataset, zarr_format: int) -> None:
    try:
        with writing(), warnings.catch_warnings(action="ignore"):
            sample = _writable(sample_of(storable(own(dataset))), zarr_format)
            sample.to_zarr(zarr.storage.MemoryStore(), zarr_format=zarr_format, consolidated=False)
    except (NotImplementedError, TypeError, ValueError) as error:
        odd = [key for each in (dataset, *dataset.variables.values()) for key in _odd_attrs(each)]
        cause = f"the attribute {odd[0]!r} is not JSON" if odd else error
        raise XtcError(
            f"a Zarr store cannot hold the data ({cause}). Convert or drop what it names."
        ) from error


def _odd_attrs(holder: Any) -> list[Any]:
    plain = str, int, float, list, tuple, dict, np.ndarray, np.generic, type(None)
    return [key for key, item in holder.attrs.items() if not isinstance(item, plain)]


@dataclass(frozen=True)
class Stored:
    """Under the encoding key STORED: the variable's chunks exist, as `block_format` has them."""

    place: Location
    chunks: tuple[int, ...]


def block_format(
    variable: xr.Variable, chunks: tuple[int, ...], zarr_format: int
) -> tuple[dict[str, bytes], Callable[[np.ndarray], np.ndarray]]:
    """The files of the empty array that `write` would make, and what encodes values for it."""
    variable, codecs = variable.copy(deep=False), _codecs(variable, zarr_format)
    variable.encoding = encoding.portable(variable.encoding) | codecs | {"chunks": chunks}
    files: Any = {}
    with writing():
        xr.Dataset({"v": variable}).to_zarr(
            zarr.storage.MemoryStore(files),
            zarr_format=zarr_format,
            compute=False,
            consolidated=False,
        )
    own_files = {
        name[2:]: content.to_bytes() for name, content in files.items() if name[:2] == "v/"
    }
    notes, stored = variable.attrs, encoding.portable(variable.encoding)
    is_rounded = variable.dtype.kind == "f" and np.dtype(stored.get("dtype", float)).kind in "iu"
    if (
        is_rounded
        and stored.get("_FillValue") is None
        and not notes.keys() & set(encoding.FILL_KEYS)
    ):
        stored["_FillValue"] = 0  # only to keep xarray from warning: such a variable has no NaN
    return own_files, partial(_encoded, variable.dims, notes, stored)


def _encoded(dims: Any, attrs: Any, stored: Any, values: np.ndarray) -> np.ndarray:
    return encode_cf_variable(xr.Variable(dims, values, attrs, stored)).values


@contextmanager
def writing() -> Iterator[None]:
    with warnings.catch_warnings():
        # Zarr 3 has yet to standardise consolidated metadata and fixed-width text.
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        # Of integers with no fill value: those that have a gap were given one.
        warnings.filterwarnings("ignore", "saving variable .* without any _FillValue")
        yield


def _codecs(variable: xr.Variable, zarr_format: int) -> dict[Any, Any]:
    """Those that the input had, with its fill value, as far as they still suit the values."""
    before = encoding.zarr_storage(variable.encoding)
    if (
        not before
        or ("serializer" in before) != (zarr_format == 3)
        or variable.dtype.kind not in "biuf"
    ):
        return {}
    is_same = np.dtype(variable.encoding.get("dtype", variable.dtype)) == before.get("dtype")
    keys = "compressors", *(("filters", "serializer", "fill_value") if is_same else ())
    return {
        key: before[key]
        for key in keys
        if key in before and (key != "fill_value" or zarr_format == 3)
    }


def _writable(dataset: xr.Dataset, zarr_format: int) -> xr.Dataset:
    """Inherited chunks make writes fail, so each variable's encoding is built anew."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        fresh = encoding.portable(variable.encoding) | _codecs(variable, zarr_format)
        before = encoding.zarr_storage(variable.encoding)
        if variable.dtype.kind in "OTU" and "calendar" not in fresh:
            fresh.pop("dtype", None)  # text read back from a store names a width it may not have
        if STORED in variable.encoding:
            fresh["chunks"] = variable.encoding[STORED].chunks
        elif len(before.get("shards") or ()) == variable.ndim > 0 and zarr_format == 3:
            fresh |= {key: before[key] for key in ("chunks", "shards")}
            if variable.chunks:  # two tasks must never write into one shard
                shards = dict(zip(variable.dims, before["shards"], strict=True))
                (dataset.coords if name in dataset.coords else dataset)[name] = variable.chunk(
                    shards
                )
        elif variable.chunks and variable.size:
            variable = variable.copy(deep=False, data=coalesced(variable.data))
            # Zarr's chunks are regular, and two tasks must never write into one.
            fresh["chunks"] = tuple(map(max, variable.data.chunks))
            variable = variable.chunk(dict(zip(variable.dims, fresh["chunks"], strict=True)))
            (dataset.coords if name in dataset.coords else dataset)[name] = variable
        elif len(before.get("chunks") or ()) == variable.ndim > 0:
            fresh["chunks"] = before["chunks"]
        dataset.variables[name].encoding = fresh
    return dataset
