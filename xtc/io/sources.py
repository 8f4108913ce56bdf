"""Where an array's data comes from, so that no output is put on top of it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import MaterializedLayer

from xtc.errors import XtcError
from xtc.system.location import Location

# The attributes by which Dask's, xarray's and Zarr's wrappers hold what they wrap.
WRAPPED = ("value", "array", "_array")


def overlap(first: Location, second: Location) -> bool:
    """Whether one is, or is inside, the other, under whatever names."""
    if not (first.local and second.local):
        return any(f"{a}/".startswith(f"{b}/") for a, b in ((first, second), (second, first)))
    return any(
        outer.exists() and part.exists() and part.samefile(outer)
        for inner, outer in ((first.local, second.local), (second.local, first.local))
        for part in (inner, *inner.parents)
    )


def sources(*inputs: Any) -> tuple[list[Location], set[int]]:
    """The places that the inputs were opened from or still read, and their Zarr formats."""
    places: list[Location | None] = []
    formats: set[int] = set()
    for part in (part for given in inputs for part in _parts(given)):
        if isinstance(part, Path):
            places.append(Location.of(part))
        with suppress(XtcError):  # a URL that only its own library can open
            encoding = getattr(part, "encoding", {})
            places += map(Location.of, [encoding.get("source"), *encoding.get("sources", ())])
        for backing in _backings(part._data if isinstance(part, xr.Variable) else part):
            if isinstance(backing, np.memmap):
                places.append(Location.of(backing.filename))
                continue
            formats.add(backing.metadata.zarr_format)
            if root := Location.of(backing.store):
                places += [root, Location.of(root.local / backing.path) if root.local else None]
    return [place for place in places if place], formats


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
