"""One pass of some threads over a set of tasks."""

import heapq
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from operator import attrgetter
from typing import Any

from xtc.engine.tasks import Task, depth_first


class Sweep:
    """Hands out ready tasks, lowest rank first. Those in `awaited` also wait for their future."""

    def __init__(
        self, roots: Sequence[Task], evaluate: Callable[[Task], Any], awaited: Mapping[Task, Future]
    ):
        order = sorted(depth_first(roots), key=attrgetter("rank"))
        position = {task: index for index, task in enumerate(order)}
        self.evaluate = evaluate
        self.tasks = dict(enumerate(order))
        self.waiting = [int(task in awaited) for task in order]
        self.users: list[list[int]] = [[] for _ in order]
        for index, task in enumerate(order):
            for earlier in task.waits_for():
                self.waiting[index] += 1
                self.users[position[earlier]].append(index)
        self.ready = [index for index, count in enumerate(self.waiting) if not count]
        self.over = not order
        self.changed = threading.Condition()
        for task, future in awaited.items():
            future.add_done_callback(partial(self._wake, [position[task]]))

    def work(self) -> None:
        try:
            while (index := self._take()) is not None:
                self.tasks[index].finish(self.evaluate(self.tasks[index]))
                del self.tasks[index]
                self._wake(self.users[index])
        finally:  # on an error or Ctrl-C too, so that no other thread waits for ever
            with self.changed:
                self.over = True
                self.changed.notify_all()

    def _take(self) -> int | None:
        with self.changed:
            while self.tasks and not (self.ready or self.over):
                self.changed.wait()
            return heapq.heappop(self.ready) if self.ready and not self.over else None

    def _wake(self, users: list[int], _: Future | None = None) -> None:
        with self.changed:
            for user in users:
                self.waiting[user] -= 1
                if not self.waiting[user]:
                    heapq.heappush(self.ready, user)
            self.changed.notify(len(self.ready))
