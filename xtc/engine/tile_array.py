"""Tiles, wherever they are, as one array that Dask can read and write by slices.

A Dask rechunk between the source's blocks and the tiles could hold the whole tensor.
"""

import uuid
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.grid import Chunks, Region, overlaps


def lazily(array: Any, blocks: Chunks) -> da.Array:
    """For anything that can be read by slices."""
    name, meta = f"xtc-tiles-{uuid.uuid4().hex}", np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, blocks, name, fancy=False, meta=meta)


class TileArray:
    def __init__(self, tiles: list[Any], chunks: Chunks, dtype: np.dtype):
        self.tiles, self.chunks, self.dtype = tiles, chunks, dtype
        self.shape, self.ndim = tuple(map(sum, chunks)), len(chunks)

    def lazy(self, blocks: Chunks) -> da.Array:
        return lazily(self, blocks)

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        for number, in_tile, in_block in overlaps(self.chunks, region):
            self.tiles[number][in_tile] = block[in_block]

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        # Dask folds a user's slices, with their steps and integers, into this call.
        taken = [np.arange(length)[part] for length, part in zip(self.shape, index, strict=True)]
        if not all(some.size for some in taken):
            return np.empty([len(some) for some in taken if some.ndim], self.dtype)
        region = tuple(slice(some.min(), some.max() + 1) for some in taken)
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for number, in_tile, in_block in overlaps(self.chunks, region):
            block[in_block] = self.tiles[number][in_tile]
        return block[tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in index)]
