"""Runs tasks on a distributed Client. Each tile stays on one worker from load to unload.

A sweep is one Dask task for each worker, so the scheduler's work does not grow with the tensor,
and it keeps no history of the iterations. Nor can it recompute a lost tile: see `WorkersChanged`.
"""

import itertools
import pickle
import uuid
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future, futures_of, wait

from xtc.engine.grid import Chunks
from xtc.engine.planner import Plan
from xtc.engine.programs import Dealer, Held, homes
from xtc.engine.station import Lease, RemoteTile, act
from xtc.engine.tasks import Task
from xtc.engine.tile_array import TileArray
from xtc.errors import ClusterGrew, WorkersChanged

WORTH_A_RESTART = 1.5  # times as many workers


class ClusterExecutor:
    name = "distributed"

    def __init__(self, client: Client, plan: Plan, chunks: Chunks, blocks: Chunks):
        self.client, self.plan, self.blocks = client, plan, blocks
        self.addresses = plan.machines.addresses
        self._homes = homes(chunks, len(self.addresses))
        self._run, self._count = uuid.uuid4().hex, itertools.count().__next__
        self._dropped: list[list[int]] = [[] for _ in self.addresses]
        self._leases: list[Future] = []

    def open(self) -> None:
        plan = self.plan
        settings = self._run, plan.threads, plan.cache, plan.scratch if plan.scratch_disk else None
        self._leases = [
            self.client.submit(Lease, *settings, workers=[address], actor=True, pure=False)
            for address in self.addresses
        ]
        self._wait(self._leases)

    def abandon(self) -> None:
        """Stop the workers that are waiting for a part of the sweep that failed."""
        if self.client.status == "running":
            self.client.cancel(self._leases)

    def load(self, array: da.Array, chunks: Chunks) -> list[Any]:
        tiles = [self._handle(worker) for worker in self._homes]
        shapes: list[dict[int, tuple[int, ...]]] = [{} for _ in self.addresses]
        for tile, shape in zip(tiles, itertools.product(*chunks), strict=True):
            shapes[tile.worker][tile.number] = shape
        self._everywhere("allocate", shapes, array.dtype)
        target: Any = self._as_array(tiles, chunks, array.dtype)
        self._wait([self.client.compute(da.store(array, target, lock=False, compute=False))])
        return tiles

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        dealer = Dealer(self.addresses, self._homes, self._count)
        dealer.deal([*fetch, *keep])
        programs, numbers = dealer.programs, [self._count() for _ in fetch]
        for number, (worker, copy) in zip(numbers, map(dealer.result, fetch), strict=True):
            programs[worker].fetched[number] = copy
        for task in keep:
            if task.function:
                worker, copy = dealer.result(task)
                task.finish(self._handle(worker))
                programs[worker].kept[task.value.number] = copy
        for task in fetch:
            task.args = ()
        del dealer  # with the last handles on tiles that this sweep uses up
        for program, dropped in zip(programs, self._dropped, strict=True):
            program.dropped = [dropped.pop() for _ in range(len(dropped))]
        answers = self._everywhere("sweep", [pickle.dumps(program) for program in programs])
        values = {number: value for answer in answers for number, value in answer.items()}
        for task, number in zip(fetch, numbers, strict=True):
            if task.function:
                task.finish(values[number])
        return [values[number] for number in numbers]

    def unload(self, tiles: list[Task], chunks: Chunks, dtype: np.dtype) -> da.Array:
        held = [task.value for task in tiles]
        workers = range(len(self.addresses))
        self._everywhere("settle", [[t.number for t in held if t.worker == w] for w in workers])
        source = self._as_array(held, chunks, dtype)
        if self.plan.scratch_disk:
            weakref.finalize(source, self._leases.clear)  # they last as long as the lazy result
            return source.lazy(self.blocks)
        # As Dask's own data, a result survives when a worker retires.
        result = source.lazy(self.blocks).persist()
        self._wait(futures_of(result))
        return result

    def checkpointed(self) -> None:
        if len(self.client.nthreads()) >= WORTH_A_RESTART * len(self.addresses):
            raise ClusterGrew

    def _handle(self, worker: int) -> Held:
        return Held(worker, self._count(), self._dropped[worker])

    def _as_array(self, tiles: list[Held], chunks: Chunks, dtype: np.dtype) -> TileArray:
        remote = [RemoteTile(self._run, self.addresses[t.worker], t.number) for t in tiles]
        return TileArray(remote, chunks, dtype)

    def _everywhere(self, action: str, each: Sequence[Any], *args: Any) -> list[Any]:
        # A program carries the modes' small matrices, which a user can do nothing about.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            futures = [
                self.client.submit(
                    act,
                    *(self._run, address, action, own, *args),
                    key=f"xtc-{action}-{uuid.uuid4().hex}",
                    workers=[address],
                )
                for address, own in zip(self.addresses, each, strict=True)
            ]
        self._wait(futures)
        return self.client.gather(futures)

    def _wait(self, futures: Sequence[Future]) -> None:
        """A task that is tied to a dead worker would wait for ever."""
        while True:
            with suppress(TimeoutError):
                wait(futures, timeout=0.5)
                if all(future.status == "finished" for future in futures):
                    return
            present = self.client.nthreads()
            is_lost = any(lease.status == "lost" for lease in self._leases)
            if is_lost or not all(address in present for address in self.addresses):
                raise WorkersChanged
            for future in futures:
                if future.status == "error":
                    future.result()
