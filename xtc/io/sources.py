"""Where an array's data comes from, so that no output is put on top of it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xtc.errors import XtcError
from xtc.system.backings import backings
from xtc.system.location import Location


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
        for backing in backings(part):
            if isinstance(backing, np.memmap):
                places.append(Location.of(backing.filename))
                continue
            formats.add(backing.metadata.zarr_format)
            if root := Location.of(backing.store):
                places += [root, Location.of(root.local / backing.path) if root.local else None]
    return [place for place in places if place], formats


def is_read_by(place: Location, *inputs: Any) -> bool:
    """For a store of any class, which may not tell where it is: whether it has the same arrays."""
    arrays = (each for given in inputs for part in _parts(given) for each in backings(part))
    for array in (each for each in arrays if isinstance(each, zarr.Array)):
        if not Location.of(array.store) and not isinstance(array.store, zarr.storage.MemoryStore):
            with suppress(FileNotFoundError, KeyError, ValueError):
                there = zarr.open_array(place.for_zarr(), path=array.path, mode="r")
                if repr(there.metadata.to_dict()) == repr(array.metadata.to_dict()):
                    return True
    return False


def _parts(given: Any) -> list[Any]:
    if isinstance(given, xr.Dataset):
        return [given, *given.variables.values()]
    if isinstance(given, xr.DataArray):
        return [given.variable, *given.coords.variables.values()]
    return [given]
