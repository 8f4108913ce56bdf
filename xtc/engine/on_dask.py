"""Runs tasks as Dask graphs, over the blocks of a dask.array."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask import task_spec
from dask.core import flatten

from xtc.engine.grid import Chunks
from xtc.engine.tasks import Task, depth_first


class DaskExecutor:
    """For Dask's single-machine schedulers. Each sweep is a new graph over the finished tiles."""

    name = "dask"

    def __init__(self, get: Callable[..., Any]):
        self.get = get

    def load(self, array: da.Array, chunks: Chunks) -> list[Any]:
        tiled = array.rechunk(chunks, method="tasks")
        tiled = tiled.map_blocks(np.ascontiguousarray, dtype=array.dtype).persist()
        blocks = dict(tiled.dask)
        return [blocks[key] for key in flatten(tiled.__dask_keys__())]

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        roots = [task for task in (*fetch, *keep) if task.function]
        graph = _Graph(roots)
        values = self.get(graph.nodes, [graph.key(task) for task in roots]) if roots else []
        for task, value in zip(roots, values, strict=True):
            task.finish(value)
        return [task.value for task in fetch]

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> da.Array:
        name = f"xtc-estimate-{uuid.uuid4().hex}"
        indices = itertools.product(*(range(len(sizes)) for sizes in chunks))
        blocks = {(name, *index): tile.value for index, tile in zip(indices, tiles, strict=True)}
        return da.Array(blocks, name, chunks, dtype=dtype)

    def checkpointed(self) -> None:
        """One machine never gains from a restart."""


class _Graph:
    """The Dask graph of some unfinished tasks."""

    def __init__(self, roots: Sequence[Task]):
        self.nodes: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex
        self._keys: dict[int, tuple[str, int]] = {}
        for task in depth_first(roots):
            key = self.key(task)
            self.nodes[key] = self._call(key, task)

    def key(self, item: Task | np.ndarray) -> tuple[str, int]:
        if id(item) not in self._keys:
            function = item.function if isinstance(item, Task) else None
            label = getattr(function, "__name__", "data").strip("_")
            self._keys[id(item)] = f"xtc_{label}-{self._token}", len(self._keys)
        return self._keys[id(item)]

    def _call(self, key: Any, task: Task) -> task_spec.Task:
        assert task.function
        return task_spec.Task(key, task.function, *map(self._argument, task.args))

    def _argument(self, arg: Any) -> Any:
        if isinstance(arg, Task):
            if not arg.function:
                return self._argument(arg.value)
            return self._call(None, arg) if arg.inline else task_spec.TaskRef(self.key(arg))
        if isinstance(arg, np.ndarray):  # one node, however many tasks use it
            key = self.key(arg)
            self.nodes[key] = task_spec.DataNode(key, arg)
            return task_spec.TaskRef(key)
        return arg
