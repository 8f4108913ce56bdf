"""The Dask chunks in which a file is read and written."""

import math
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtc.engine.blocks.graph import source_of
from xtc.io.formats import Groups

BLOCK_BYTES, SMALL_BYTES = 2**23, 2**25
TINY, MERGED = 2**16, 2**19  # cells
FEW = 256  # chunks


def coalesced(array: Any) -> Any:
    """Tiny chunks, many to a task. Dask spends about a millisecond on each task in each pass."""
    if not isinstance(array, da.Array) or array.npartitions <= FEW:
        return array
    if math.prod(array.chunksize) > TINY:
        return array
    merged, sizes = [1] * array.ndim, np.array(array.chunksize)
    while 2 * math.prod(sizes) <= MERGED and (sizes < array.shape).any():
        axis = int(np.argmin(np.where(sizes < array.shape, sizes, np.inf)))
        merged[axis], sizes[axis] = 2 * merged[axis], min(2 * sizes[axis], array.shape[axis])
    chunks = tuple(
        tuple(sum(lengths[first : first + n]) for first in range(0, len(lengths), n))
        for lengths, n in zip(array.chunks, merged, strict=True)
    )
    # A rechunk still has a task for each chunk, so where the array is a bare read, read it anew.
    if (source := source_of(array)) is not None:
        return da.from_array(source, chunks, f"{array.name}-merged", meta=array._meta)
    return array.rechunk(chunks, method="tasks")


def block_sizes(array: Any, stored: Sequence[int] | None = None) -> Any:
    """Chunks of a few megabytes, made of whole stored ones."""
    sizes = stored or (*[1] * (array.ndim - 1), min(array.shape[-1], 4096))
    return da.core.normalize_chunks("auto", array.shape, BLOCK_BYTES, array.dtype, tuple(sizes))


def chunked(
    variable: xr.Variable, stored: Sequence[int] | None = None, always: bool = False
) -> xr.Variable:
    """A small variable is left to be read whole, since Dask would only slow it."""
    small = 0 if always else SMALL_BYTES
    if variable.ndim < 2 or variable.dtype.kind not in "biuf" or variable.nbytes <= small:
        return variable
    chunks = dict(zip(variable.dims, block_sizes(variable, stored), strict=True))
    return variable.chunk(chunks, name=f"xtc-file-{uuid.uuid4().hex}")


def all_chunked(groups: Groups) -> Groups:
    """Only Dask arrays run on a cluster, and only they count toward a budget."""
    return {
        path: dataset.assign(
            {
                n: chunked(v, always=True)
                for n, v in dataset.data_vars.variables.items()
                if not v.chunks
            }
        )
        for path, dataset in groups.items()
    }


def computed_blocks(array: Any) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """For writers that only this process can call."""
    if not isinstance(array, da.Array):
        yield tuple(slice(0, length) for length in array.shape), np.asarray(array)
        return
    places = da.core.slices_from_chunks(array.chunks)
    blocks = array.to_delayed().ravel()
    batch = max(4 * BLOCK_BYTES // int(math.prod(array.chunksize) * array.itemsize), 1)
    for first in range(0, len(places), batch):
        some = slice(first, first + batch)
        yield from zip(places[some], da.compute(*blocks[some]), strict=True)
