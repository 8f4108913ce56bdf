"""Runs tasks on threads, over NumPy tiles.

Dask's threaded scheduler could run the same tasks, but what it spends on each would be most of an
iteration on an image.
"""

import heapq
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xtc.engine.grid import Chunks, places_of
from xtc.engine.tasks import Task, depth_first


class InMemoryExecutor:
    name = "in-memory"

    def __init__(self, pool: ThreadPoolExecutor, lanes: int):
        self.pool, self.lanes = pool, lanes

    def load(self, array: np.ndarray, chunks: Chunks) -> list[Task]:
        return [Task.holding(np.ascontiguousarray(array[place])) for place in places_of(chunks)]

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        sweep = _Sweep(depth_first([*fetch, *keep]), lambda task: self.wrap(self._evaluate(task)))
        helpers = [self.pool.submit(sweep.work) for _ in range(self.lanes - 1)]
        sweep.work()
        for helper in helpers:
            helper.result()
        return [self.unwrap(task.value) for task in fetch]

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

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> np.ndarray:
        array = np.empty(tuple(map(sum, chunks)), dtype)
        for place, tile in zip(places_of(chunks), tiles, strict=True):
            array[place] = tile.value
        return array

    def end_iteration(self) -> None:
        """Nothing lingers: a tile is freed with the last task that refers to it."""


class _Sweep:
    """Hands out ready tasks, earliest first, so that a tile is used while it is in the cache."""

    def __init__(self, order: list[Task], evaluate: Callable[[Task], Any]):
        self.evaluate = evaluate
        position = {task: index for index, task in enumerate(order)}
        self.tasks = dict(enumerate(order))
        self.waiting = [0] * len(order)
        self.users: list[list[int]] = [[] for _ in order]
        for index, task in enumerate(order):
            for earlier in task.waits_for():
                self.waiting[index] += 1
                self.users[position[earlier]].append(index)
        self.ready = [index for index, count in enumerate(self.waiting) if not count]
        self.over = not order
        self.changed = threading.Condition()

    def work(self) -> None:
        try:
            while (index := self._take()) is not None:
                self.tasks[index].finish(self.evaluate(self.tasks[index]))
                self._release(index)
        finally:  # on an error or Ctrl-C too, so that no other thread waits for ever
            with self.changed:
                self.over = True
                self.changed.notify_all()

    def _take(self) -> int | None:
        with self.changed:
            while not (self.ready or self.over):
                self.changed.wait()
            return None if self.over else heapq.heappop(self.ready)

    def _release(self, index: int) -> None:
        with self.changed:
            del self.tasks[index]
            self.over |= not self.tasks
            for user in self.users[index]:
                self.waiting[user] -= 1
                if not self.waiting[user]:
                    heapq.heappush(self.ready, user)
            self.changed.notify(len(self.ready))
