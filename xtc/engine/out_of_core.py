"""Runs tasks on threads, over tiles that live in scratch files, between two Dask arrays."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.grid import Chunks
from xtc.engine.in_memory import InMemoryExecutor
from xtc.engine.process import give_back_memory
from xtc.engine.scratch import Scratch, Spillable
from xtc.engine.sweep import Sweep
from xtc.engine.tasks import Task
from xtc.engine.tile_array import TileArray


class OutOfCoreExecutor(InMemoryExecutor):
    name = "out-of-core"

    def __init__(self, pool: ThreadPoolExecutor, lanes: int, scratch: Scratch, blocks: Chunks = ()):
        super().__init__(pool, lanes)
        self.scratch, self.blocks = scratch, blocks

    def wrap(self, value: Any) -> Any:
        return self.scratch.hold(value)

    def unwrap(self, value: Any) -> Any:
        return value.get() if isinstance(value, Spillable) else value

    def work_through(self, sweep: Sweep) -> None:
        super().work_through(sweep)
        give_back_memory()

    def blank(self, shape: tuple[int, ...], dtype: np.dtype) -> Spillable:
        self.scratch.make_room()  # for the blocks that are about to be read
        return self.scratch.blank(shape, dtype)

    def load(self, array: Any, chunks: Chunks) -> list[Any]:
        tiles = [self.blank(shape, array.dtype) for shape in itertools.product(*chunks)]
        target: Any = TileArray(tiles, chunks, array.dtype)
        give_back_memory()
        da.store(array, target, lock=False, scheduler="threads")
        give_back_memory()
        return tiles

    def settled(self, tiles: list[Any]) -> list[Any]:
        """In files of their own, since the run's files never shrink."""
        apart = Scratch(0, self.scratch.folder)
        tiles = list(self.pool.map(lambda tile: apart.hold(self.unwrap(tile)), tiles))
        self.scratch.mapped.clear()
        self.scratch.make_room()
        give_back_memory()
        return tiles

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> Any:
        settled = self.settled([task.value for task in tiles])
        return TileArray(settled, chunks, dtype).lazy(self.blocks)
