"""Where on disk an array's data comes from, so that no output is put on top of it."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import MaterializedLayer

# The attributes by which Dask's, xarray's and Zarr's wrappers hold what they wrap.
WRAPPED = ("value", "array", "_array")


def local_path(location: Any) -> Path | None:
    """The path behind a string, a path or a Zarr store, if it is on this machine."""
    while isinstance(location, zarr.storage.WrapperStore):
        location = location._store
    is_fsspec = isinstance(location, zarr.storage.FsspecStore)
    if isinstance(location, zarr.storage.LocalStore):
        location = location.root
    elif isinstance(location, zarr.storage.ZipStore) or (
        is_fsspec and "file" in location.fs.protocol
    ):
        location = location.path
    if not isinstance(location, str | os.PathLike):
        return None
    text = os.fsdecode(location).removeprefix("file://").removeprefix("local://")
    return None if "://" in text else Path(os.path.realpath(os.path.expanduser(text)))


def overlap(first: Path, second: Path) -> bool:
    """Whether one is, or is inside, the other, under whatever names."""
    return any(
        outer.exists() and part.exists() and part.samefile(outer)
        for inner, outer in ((first, second), (second, first))
        for part in (inner, *inner.parents)
    )


def sources(*inputs: Any) -> tuple[set[Path], set[int]]:
    """The paths that the inputs were opened from or still read, and their Zarr formats."""
    locations: list[Any] = []
    formats: set[int] = set()
    for part in (part for given in inputs for part in _parts(given)):
        locations.append(getattr(part, "encoding", {}).get("source"))
        for backing in _backings(part._data if isinstance(part, xr.Variable) else part):
            if isinstance(backing, np.memmap):
                locations.append(backing.filename)
            elif root := local_path(backing.store):
                locations += [root, root / backing.path]
            if isinstance(backing, zarr.Array):
                formats.add(backing.metadata.zarr_format)
    return {path for location in locations if (path := local_path(location))}, formats


def _parts(given: Any) -> list[Any]:
    if isinstance(given, xr.Dataset):
        return [given, *given.variables.values()]
    if isinstance(given, xr.DataArray):
        return [given.variable, *given.coords.variables.values()]
    return [given]


def _backings(data: Any) -> Iterator[zarr.Array | np.memmap]:
    """Encoding is lost in arithmetic, so look at what the data really reads from."""
    if isinstance(data, zarr.Array | np.memmap):
        yield data
    elif isinstance(data, da.Array):
        graph: Any = data.dask
        for layer in graph.layers.values():
            if isinstance(layer, MaterializedLayer):
                inputs = list(layer.values())
            else:
                inputs = [argument for argument, _ in getattr(layer, "indices", ())]
            for node in inputs:
                yield from _backings(node)
    elif type(data).__module__.startswith(("xarray.", "dask.")) and not hasattr(data, "dims"):
        for name in WRAPPED:
            if hasattr(data, name):
                yield from _backings(getattr(data, name))
        for argument in getattr(data, "args", ()):
            yield from _backings(argument)
