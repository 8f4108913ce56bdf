"""Runs tasks on a distributed Client. Tiles stay on the workers from load to unload."""

import uuid
import weakref
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future, Variable, get_client

from xtc.engine.grid import Chunks
from xtc.engine.on_dask import DaskExecutor, Graph
from xtc.engine.tasks import Task

ITERATIONS_REMEMBERED = 10


class ClusterExecutor(DaskExecutor):
    name = "distributed"

    def __init__(self, client: Client):
        super().__init__(client.get, max(sum(client.nthreads().values()), 1))
        self.client = client
        self._derived: weakref.WeakSet[Task] = weakref.WeakSet()
        self._iterations = 0

    def load(self, array: da.Array, chunks: Chunks) -> list[Task]:
        tiles = super().load(array, chunks)
        self._derived.update(tiles)
        return tiles

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        roots = [task for task in (*fetch, *keep) if task.function]
        graph = Graph(roots)
        # The graph carries the modes' small matrices, which a user can do nothing about.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            futures = self.get(graph.nodes, [graph.key(task) for task in roots], sync=False)
        for task, future in zip(roots, futures, strict=True):
            task.finish(future)
        self._derived.update(keep)
        return self.client.gather([task.value for task in fetch])

    def end_iteration(self) -> None:
        self._iterations += 1
        if self._iterations % ITERATIONS_REMEMBERED == 0:
            self._forget_ancestry()

    def _forget_ancestry(self) -> None:
        """Re-register the live tiles as plain data, in place on their workers.

        The scheduler remembers every task that a live future came from, however long ago it ran.
        """
        tiles = [task for task in self._derived if isinstance(task.value, Future)]
        names = [f"xtc-{uuid.uuid4().hex}" for _ in tiles]
        futures = [tile.value for tile in tiles]
        self.client.gather(self.client.map(_publish, futures, names, pure=False))
        for tile, name in zip(tiles, names, strict=True):
            handover = Variable(name, self.client)
            tile.value = handover.get()
            handover.delete()
        self._derived.clear()


def _publish(tile: np.ndarray, name: str) -> None:
    client = get_client()
    Variable(name, client).set(client.scatter(tile, hash=False))
