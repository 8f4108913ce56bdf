"""A worker's side of a run: it holds its tiles, and does its part of each sweep as one Dask task.

What another worker needs goes straight to it, over the workers' own connections.
"""

import asyncio
import pickle
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from distributed import get_worker, secede
from distributed.protocol import to_serialize

from xtc.engine import process
from xtc.engine.in_memory import InMemoryExecutor
from xtc.engine.out_of_core import OutOfCoreExecutor
from xtc.engine.scratch import Scratch
from xtc.engine.sweep import Sweep
from xtc.engine.tasks import Task
from xtc.errors import WorkersChanged

IN_FLIGHT = 4  # values on their way out, at most

_stations: dict[tuple[str, str], "Station"] = {}  # by run and address: workers may share a process


@dataclass
class Program:
    """One worker's part of a sweep. Numbers name values, across all workers."""

    tasks: list[Task]  # each after its arguments, so that pickling does not recurse
    held: dict[int, Task]  # stand-ins for what this worker holds
    awaited: dict[int, Task]  # and for what others will send
    sent: list[tuple[Task, str, int]]
    kept: dict[int, Task]
    fetched: dict[int, Task]
    dropped: list[int]


class Lease:
    """Lives on a worker as an actor. The station closes with it, even if the client is killed."""

    def __init__(self, run: str, threads: int, cache: int, scratch: Path | None):
        worker = get_worker()
        key = run, worker.address
        _stations[key] = Station(run, worker, threads, cache, scratch)
        worker.handlers["xtc"] = _serve
        weakref.finalize(self, lambda: _stations.pop(key).close())


class Station:
    def __init__(self, run: str, worker: Any, threads: int, cache: int, scratch: Path | None):
        self.run, self.worker = run, worker
        pool = ThreadPoolExecutor(threads, "xtc")
        self.executor = InMemoryExecutor(pool, threads)
        if scratch:
            self.executor = OutOfCoreExecutor(pool, threads, Scratch(cache, scratch, threads))
        self.values: dict[int, Any] = {}
        self._mail: defaultdict[int, Future] = defaultdict(Future)
        self._leaving: deque[Future] = deque()
        self._lock, self._is_closed = threading.RLock(), False
        self._restore_process = process.tune()

    def sweep(self, pickled: bytes) -> dict[int, Any]:
        secede()  # this task waits for other workers, and must not keep theirs from starting
        program: Program = pickle.loads(pickled)
        sweep, kept, fetched = self._prepared(program), program.kept, program.fetched
        del program
        # Dask gives each sweep a new thread, which could not reuse the memory that the last freed.
        self.executor.pool.submit(self.executor.work_through, sweep).result()
        while self._leaving:
            self._leaving.popleft().result()
        self.values |= {number: task.value for number, task in kept.items()}
        return {number: self.executor.unwrap(task.value) for number, task in fetched.items()}

    def _prepared(self, program: Program) -> Sweep:
        for number, task in program.held.items():
            task.finish(self.values[number])
        for number in program.dropped:
            self.values.pop(number, None)
        with self._lock:
            if self._is_closed:
                raise WorkersChanged
            awaited = {task: self._mail[number] for number, task in program.awaited.items()}
        for number, task in program.awaited.items():
            task.function, task.args = self._collect, (number,)
        sends = [Task(self._send, *sent, tile=-1) for sent in program.sent]  # ranked first
        roots = [*sends, *program.kept.values(), *program.fetched.values()]
        return Sweep(roots, self.executor.finished, awaited)

    def _send(self, value: Any, address: str, number: int) -> None:
        with self._lock:
            self._leaving.append(call(self.worker, address, self.run, "receive", number, value))
            oldest = self._leaving.popleft() if len(self._leaving) > IN_FLIGHT else None
        if oldest:
            oldest.result()

    def receive(self, number: int, value: Any) -> None:
        if isinstance(value, np.ndarray):
            value = np.require(value, requirements=["A", "W"])  # as the compiled kernels take it
        value = self.executor.wrap(value)
        with self._lock:
            if not self._is_closed:
                self._mail[number].set_result(value)

    def _collect(self, number: int) -> Any:
        return self._mail.pop(number).result()

    def allocate(self, shapes: dict[int, tuple[int, ...]], dtype: np.dtype) -> None:
        self.values |= {n: self.executor.blank(shape, dtype) for n, shape in shapes.items()}

    def write(self, where: tuple[int, tuple[slice, ...]], piece: np.ndarray) -> None:
        self.values[where[0]][where[1]] = piece

    def read(self, where: tuple[int, tuple[slice, ...]], _: None) -> np.ndarray:
        return np.ascontiguousarray(self.values[where[0]][where[1]])

    def settle(self, numbers: Iterable[int]) -> None:
        """End the run, and keep only the tiles of its result."""
        self.values = {number: self.values[number] for number in numbers}
        tiles = self.executor.settled(list(self.values.values()))
        self.values = dict(zip(self.values, tiles, strict=True))
        self.executor = InMemoryExecutor(self.executor.pool, 1)
        self._restore_process()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for future in list(self._mail.values()):
                if not future.done():
                    future.set_exception(WorkersChanged())
        self.values = {}
        self.executor.pool.shutdown(wait=False)
        self._restore_process()


@dataclass(frozen=True)
class RemoteTile:
    """A tile that a Dask task on any worker can read or write by slices."""

    run: str
    address: str
    number: int

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return self._call("read", region, None)

    def __setitem__(self, region: tuple[slice, ...], piece: np.ndarray) -> None:
        self._call("write", region, piece)

    def _call(self, action: str, region: tuple[slice, ...], piece: Any) -> Any:
        worker, where = get_worker(), (self.number, region)
        if worker.address == self.address:
            return act(self.run, self.address, action, where, piece)
        return call(worker, self.address, self.run, action, where, piece).result()


def act(run: str, address: str, action: str, *args: Any) -> Any:
    if not (station := _stations.get((run, address))):
        raise WorkersChanged
    return getattr(station, action)(*args)


def call(worker: Any, address: str, run: str, action: str, where: Any, value: Any) -> Future:
    """`act`, on another worker."""

    async def ask() -> Any:
        request, payload = pickle.dumps((run, address, action, where)), to_serialize(value)
        try:
            return (await worker.rpc(address).xtc(request=request, value=payload))["value"]
        except OSError as error:
            raise WorkersChanged from error

    return asyncio.run_coroutine_threadsafe(ask(), worker.loop.asyncio_loop)


async def _serve(request: bytes, value: Any) -> dict[str, Any]:
    answer = await asyncio.to_thread(act, *pickle.loads(request), value)
    return {"value": to_serialize(answer)}
