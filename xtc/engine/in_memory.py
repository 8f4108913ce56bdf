"""Runs tasks on threads, over NumPy tiles.

Dask's threaded scheduler could run the same tasks, but what it spends on each would be most of an
iteration on an image.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xtc.engine.grid import Chunks, places_of
from xtc.engine.sweep import Sweep
from xtc.engine.tasks import Task


class InMemoryExecutor:
    name = "in-memory"

    def __init__(self, pool: ThreadPoolExecutor, lanes: int):
        self.pool, self.lanes = pool, lanes

    def load(self, array: np.ndarray, chunks: Chunks) -> list[Any]:
        return [np.ascontiguousarray(array[place]) for place in places_of(chunks)]

    def blank(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        """A tile to be filled in by slices."""
        return np.empty(shape, dtype)

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        self.work_through(Sweep([*fetch, *keep], self.finished, {}))
        return [self.unwrap(task.value) for task in fetch]

    def work_through(self, sweep: Sweep) -> None:
        helpers = [self.pool.submit(sweep.work) for _ in range(self.lanes - 1)]
        sweep.work()
        for helper in helpers:
            helper.result()

    def finished(self, task: Task) -> Any:
        return self.wrap(self._evaluate(task))

    def wrap(self, value: Any) -> Any:
        """What a finished task holds in place of its value."""
        return value

    def unwrap(self, value: Any) -> Any:
        return value

    def _evaluate(self, arg: Any) -> Any:
        if not isinstance(arg, Task):
            return arg
        if not arg.function:
            return self.unwrap(arg.value)
        return arg.function(*map(self._evaluate, arg.args))

    def settled(self, tiles: list[Any]) -> list[Any]:
        """The tiles of a result, in a form that keeps nothing else of the run alive."""
        return tiles

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> np.ndarray:
        array = np.empty(tuple(map(sum, chunks)), dtype)
        for place, tile in zip(places_of(chunks), tiles, strict=True):
            array[place] = tile.value
        return array

    def checkpointed(self) -> None:
        """One machine never gains from a restart."""
