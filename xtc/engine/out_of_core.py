"""Runs tasks on threads, over tiles that live in scratch files, between two Dask arrays."""

import bisect
import itertools
import math
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.grid import Chunks
from xtc.engine.in_memory import InMemoryExecutor
from xtc.engine.scratch import Scratch, Spillable
from xtc.engine.tasks import Task

Region = tuple[slice, ...]


class OutOfCoreExecutor(InMemoryExecutor):
    name = "out-of-core"

    def __init__(self, pool: ThreadPoolExecutor, lanes: int, scratch: Scratch, blocks: Chunks):
        super().__init__(pool, lanes)
        self.scratch, self.blocks = scratch, blocks

    def wrap(self, value: Any) -> Any:
        return self.scratch.hold(value)

    def unwrap(self, value: Any) -> Any:
        return value.get() if isinstance(value, Spillable) else value

    def load(self, array: Any, chunks: Chunks) -> list[Task]:
        """Each block is dealt out to its tiles' files. A rechunk could hold the whole tensor."""
        tiles = []
        for shape in itertools.product(*chunks):
            tiles.append(Spillable(self.scratch, shape, array.dtype, on_disk=True))
            # Written out now: a full disk under a memory map is a crash, not an error.
            tiles[-1].path.write_bytes(bytes(math.prod(shape) * array.dtype.itemsize))
        da.store(array, _TileFiles(tiles, chunks), lock=False, scheduler="threads")  # type: ignore[arg-type]
        return [Task.holding(tile) for tile in tiles]

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> Any:
        files = []
        for task in tiles:
            files.append(tile := task.value)
            if not isinstance(tile, Spillable):
                files[-1] = Spillable(self.scratch, tile.shape, dtype, on_disk=False)
                files[-1].array = np.ascontiguousarray(tile)
            files[-1].spill()
        name, meta = f"xtc-estimate-{uuid.uuid4().hex}", np.empty((0,) * len(chunks), dtype)
        return da.from_array(_TileFiles(files, chunks), self.blocks, name, fancy=False, meta=meta)


class _TileFiles:
    """Tiles on disk, as one array that can be read and written by slices."""

    def __init__(self, tiles: list[Spillable], chunks: Chunks):
        self.tiles, self.dtype = tiles, tiles[0].dtype
        self.edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
        self.shape, self.ndim = tuple(edges[-1] for edges in self.edges), len(chunks)

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        for tile, in_tile, in_block in self._overlaps(region):
            np.memmap(tile.path, self.dtype, "r+", shape=tile.shape)[in_tile] = block[in_block]

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        # Dask folds a user's slices, with their steps and integers, into this call.
        taken = [np.arange(length)[part] for length, part in zip(self.shape, index, strict=True)]
        if not all(some.size for some in taken):
            return np.empty([len(some) for some in taken if some.ndim], self.dtype)
        region = tuple(slice(some.min(), some.max() + 1) for some in taken)
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for tile, in_tile, in_block in self._overlaps(region):
            block[in_block] = np.memmap(tile.path, self.dtype, "r", shape=tile.shape)[in_tile]
        return block[tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in index)]

    def _overlaps(self, region: Region) -> Iterator[tuple[Spillable, Region, Region]]:
        counts = [len(edges) - 1 for edges in self.edges]
        along = [list(_cuts(edges, part)) for edges, part in zip(self.edges, region, strict=True)]
        for cuts in itertools.product(*along):
            index, in_tile, in_block = zip(*cuts, strict=True)
            yield self.tiles[np.ravel_multi_index(index, counts)], in_tile, in_block


def _cuts(edges: list[int], part: slice) -> Iterator[tuple[int, slice, slice]]:
    start, stop, _ = part.indices(edges[-1])
    for n in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
        low, high = max(start, edges[n]), min(stop, edges[n + 1])
        yield n, slice(low - edges[n], high - edges[n]), slice(low - start, high - start)
