"""Deals a sweep's tasks out to the workers, so that as little as possible moves between them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xtc.engine.grid import Chunks
from xtc.engine.station import Program
from xtc.engine.tasks import Task, depth_first


@dataclass(eq=False)
class Held:
    """The client's handle on a value that a worker holds until the handle is dropped."""

    worker: int
    number: int
    dropped: list[int]

    def __del__(self) -> None:
        self.dropped.append(self.number)


def homes(chunks: Chunks, workers: int) -> list[int]:
    """Each tile's worker. The cuts go across the longest axes, where only sketches cross them."""
    counts = [len(sizes) for sizes in chunks]
    longest_first = np.argsort([-sum(sizes) for sizes in chunks], kind="stable")
    tiles = np.arange(np.prod(counts)).reshape(counts).transpose(longest_first).ravel()
    return (np.argsort(tiles) * workers // len(tiles)).tolist()


class Dealer:
    def __init__(self, addresses: Sequence[str], tile_homes: list[int], count: Callable[[], int]):
        self.addresses, self.homes, self.count = addresses, tile_homes, count
        self.programs = [Program([], {}, {}, [], {}, {}, []) for _ in addresses]
        self._worker: dict[Task, int] = {}
        self._copies: dict[tuple[Task, int], Task] = {}
        self._load: Counter[tuple[Any, int]] = Counter()

    def deal(self, roots: Sequence[Task]) -> None:
        for task in depth_first(roots):
            worker = self._worker[task] = self._place(task)
            copy = self._copies[task, worker] = self._copy(task, worker)
            self.programs[worker].tasks.append(copy)

    def result(self, task: Task) -> tuple[int, Task]:
        """The worker that will have a task's value, and the task there that gives it."""
        worker = self._worker_of(task) or 0
        return worker, self._operand(task, worker)

    def _place(self, task: Task) -> int:
        """With its tile, or else with most of its operands, taking turns where that is a tie."""
        if task.tile is not None:
            return self.homes[task.tile]
        votes = Counter(self._sources(task)) or Counter(range(len(self.programs)))
        worker = max(votes, key=lambda worker: (votes[worker], -self._load[task.function, worker]))
        self._load[task.function, worker] += len(votes) > 1
        return worker

    def _sources(self, task: Task) -> Iterator[int]:
        for arg in task.args:
            if isinstance(arg, Task) and arg.inline:
                yield from self._sources(arg)
            elif isinstance(arg, Task) and arg.rank >= 0:  # made of tiles, unlike a matrix
                yield self._worker_of(arg) or 0

    def _worker_of(self, task: Task) -> int | None:
        return task.value.worker if isinstance(task.value, Held) else self._worker.get(task)

    def _copy(self, task: Task, worker: int) -> Task:
        args = [self._operand(arg, worker) if isinstance(arg, Task) else arg for arg in task.args]
        return Task(task.function, *args, inline=task.inline, tile=task.rank)

    def _operand(self, task: Task, worker: int) -> Task:
        if task.inline:
            return self._copy(task, worker)
        if (task, worker) not in self._copies:
            source, program = self._worker_of(task), self.programs[worker]
            copy = self._copies[task, worker] = Task(None, tile=task.rank)
            if source is None:
                copy.finish(task.value)
            elif source == worker:
                program.held[task.value.number] = copy
            else:
                program.awaited[number := self.count()] = copy
                sent = self._operand(task, source), self.addresses[worker], number
                self.programs[source].sent.append(sent)
        return self._copies[task, worker]
