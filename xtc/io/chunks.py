"""Tiny chunks, read many to a task. Dask spends about a millisecond on each task in each pass."""

import math
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.blocks.graph import source_of

TINY, MERGED = 2**16, 2**19  # cells
FEW = 256  # chunks


def coalesced(array: Any) -> Any:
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
