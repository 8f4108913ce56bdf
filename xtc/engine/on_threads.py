"""The same Dask graphs on this process's threads: for a large NumPy array, or over scratch."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.task_spec import Task, TaskRef

from xtc.engine.grid import Chunks, Grid, places_of
from xtc.engine.on_dask import DaskBackend
from xtc.engine.scratch import Scratch, Spillable
from xtc.engine.tensors import Deferred, Tiled
from xtc.engine.tile_array import TileArray
from xtc.system.process import give_back_memory


class ThreadedBackend(DaskBackend):
    name = "in-memory"

    def __init__(self, grid: Grid, dtype: np.dtype, pool: ThreadPoolExecutor):
        super().__init__(grid, dtype, self._get)
        self.pool = pool

    def load(self, data: Any) -> da.Array:
        parts = [(data[place],) for place in places_of(self.grid.chunks)]
        return self.build(np.ascontiguousarray, parts, self.grid.counts)

    def unload(self, array: da.Array) -> Any:
        return TileArray(_tiles(array), self.grid.chunks, array.dtype)[(slice(None),) * array.ndim]

    def _get(self, graph: Any, keys: Any) -> Any:
        return dask.threaded.get(graph, keys, pool=self.pool, callbacks=())


class ScratchBackend(ThreadedBackend):
    """Each task's result goes to `scratch`, and Dask holds only a stand-in for it."""

    name = "out-of-core"

    def __init__(
        self, grid: Grid, dtype: np.dtype, pool: ThreadPoolExecutor, scratch: Scratch, like: Chunks
    ):
        super().__init__(grid, dtype, pool)
        self.scratch, self.like = scratch, like

    def load(self, data: Any) -> da.Array:
        self.scratch.make_room()  # for the chunks that are about to be read
        tiles = [self.scratch.blank(shape, data.dtype) for shape in self.grid.tile_shapes]
        target: Any = TileArray(tiles, self.grid.chunks, data.dtype)
        give_back_memory()
        da.store(data, target, lock=False, scheduler="threads")
        return self.build(_same, list(zip(tiles)), self.grid.counts)

    def unload(self, array: da.Array) -> da.Array:
        """In files of its own, since the run's files never shrink."""
        apart = Scratch(0, self.scratch.folder)
        tiles = list(self.pool.map(lambda tile: apart.hold(_opened(tile)), _tiles(array)))
        self.scratch.mapped.clear()
        self.scratch.make_room()
        give_back_memory()
        return TileArray(tiles, self.grid.chunks, array.dtype).lazy(self.like)

    def compute(self, results: Sequence[Deferred], pending: Sequence[Tiled]) -> list[Any]:
        values = super().compute(results, pending)
        give_back_memory()
        return list(map(_opened, values))

    def _get(self, graph: Any, keys: Any) -> Any:
        tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        for key, task in tasks.items():
            if isinstance(task, Task):
                inputs = list(task.dependencies)
                spilling = _Spilling(task, inputs, self.scratch)
                tasks[key] = Task(key, spilling, *map(TaskRef, inputs))
        return super()._get(tasks, keys)


class _Spilling:
    def __init__(self, task: Task, inputs: list[Any], scratch: Scratch):
        self.task, self.inputs, self.scratch = task, inputs, scratch

    def __call__(self, *values: Any) -> Any:
        opened = dict(zip(self.inputs, map(_opened, values), strict=True))
        return self.scratch.hold(self.task(opened))


def _tiles(array: da.Array) -> list[Any]:
    """Of a computed array, in C order."""
    return [array.dask[array.name, *index] for index in np.ndindex(array.numblocks)]


def _opened(value: Any) -> Any:
    return value.get() if isinstance(value, Spillable) else value


def _same(value: Any) -> Any:
    return value
