"""The Zarr arrays and mapped files that a lazy array reads from."""

from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import MaterializedLayer

# The attributes by which Dask's, xarray's and Zarr's wrappers hold what they wrap.
WRAPPED = ("value", "array", "_array")


def unwritten_share(variable: xr.Variable) -> float:
    """Of its chunks, if it reads one Zarr array. That takes a listing, and reads no data."""
    found = [each for each in backings(variable) if isinstance(each, zarr.Array)]
    if len(found) != 1 or not found[0].store.supports_listing:
        return 0.0
    return 1 - found[0].nchunks_initialized / max(found[0].nchunks, 1)


def backings(data: Any) -> Iterator[zarr.Array | np.memmap]:
    """Encoding is lost in arithmetic, so look at what the data really reads from."""
    if isinstance(data, xr.Variable):
        yield from backings(data._data)
    elif isinstance(data, zarr.Array | np.memmap):
        yield data
    elif isinstance(data, da.Array):
        graph: Any = data.dask
        for layer in graph.layers.values():
            if isinstance(layer, MaterializedLayer):
                inputs = list(layer.values())
            else:
                inputs = [argument for argument, _ in getattr(layer, "indices", ())]
            for node in inputs:
                yield from backings(node)
    elif type(data).__module__.startswith(("xarray.", "dask.")) and not hasattr(data, "dims"):
        for name in WRAPPED:
            if hasattr(data, name):
                yield from backings(getattr(data, name))
        for argument in getattr(data, "args", ()):
            yield from backings(argument)
