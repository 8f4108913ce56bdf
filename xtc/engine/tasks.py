"""Deferred calls: the one thing that an executor runs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np


class Task:
    """A call whose arguments may be other tasks.

    A finished task drops its arguments, so no graph outlives the step that built it. An inline
    task runs inside the task that uses it, so its result never travels between workers.

    A task with a `tile` runs where that tile lives. Ready tasks run in order of `rank`, which is
    the last tile they touch, so that all the work on a tile is done while it is in memory.
    """

    __slots__ = ("__weakref__", "args", "function", "inline", "rank", "tile", "value")

    def __init__(
        self,
        function: Callable[..., Any] | None,
        *args: Any,
        inline: bool = False,
        tile: int | None = None,
    ):
        self.function, self.args, self.inline, self.tile = function, args, inline, tile
        self.value: Any = None
        if tile is None:
            tile = max([arg.rank for arg in args if type(arg) is Task], default=-1)
        self.rank: int = tile

    @classmethod
    def holding(cls, value: Any, tile: int | None = None) -> "Task":
        task = cls(None, tile=tile)
        task.finish(value)
        return task

    def finish(self, value: Any) -> None:
        self.function, self.args, self.inline, self.value = None, (), False, value

    def waits_for(self) -> Iterator["Task"]:
        for arg in self.args:
            if isinstance(arg, Task) and arg.function:
                yield from arg.waits_for() if arg.inline else [arg]


def depth_first(roots: Sequence[Task]) -> list[Task]:
    """The unfinished tasks that `roots` need, each after those it waits for."""
    order: dict[Task, None] = {}
    for root in roots:
        root.inline = False
    for root in roots:
        _visit(root, order)
    return list(order)


def _visit(task: Task, order: dict[Task, None]) -> None:
    if task.function and task not in order:
        for earlier in task.waits_for():
            _visit(earlier, order)
        order[task] = None


class Executor(Protocol):
    """Where tiles live and tasks run."""

    name: str

    def load(self, array: Any, chunks: tuple[tuple[int, ...], ...]) -> list[Any]:
        """An array's tiles in C order, as the values that finished tasks hold."""

    def run(self, fetch: Sequence[Task], keep: Sequence[Task]) -> list[Any]:
        """Return the values of `fetch`, and finish `keep` where it lives."""

    def unload(
        self, tiles: list[Task], chunks: tuple[tuple[int, ...], ...], dtype: np.dtype
    ) -> Any:
        """Finished tiles as one array, of the kind that `load` takes."""

    def checkpointed(self) -> None:
        """The state is safe elsewhere, so this is the moment to ask for a restart."""
