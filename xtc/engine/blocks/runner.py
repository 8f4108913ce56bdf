"""Hands graphs to Dask a few at a time, so that neither the client nor the scheduler fills up."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback

from xtc.engine.blocks.graph import Graph
from xtc.system.cluster import active_client
from xtc.system.machines import cores

T = TypeVar("T")

IN_FLIGHT = 3  # graphs on a cluster, so that workers have the next while one ends
RETRIES = 2  # of a task that raises on a cluster, where stores and networks falter
TASKS_FOR_A_THREAD, FEWEST_TASKS = 4, 16  # in a graph; a backlog makes an adaptive cluster grow


def _ignore(_: int) -> None:
    pass


class Runner:
    """Runs on the scheduler that would compute `array`, and for a NumPy array on threads."""

    def __init__(self, array: Any, threads: int | None = None):
        self.client = active_client(array)
        self._threads = threads or cores()
        is_lazy = isinstance(array, da.Array)
        self._get = get_scheduler(collections=[array]) if is_lazy else dask.threaded.get
        self.name = "distributed" if self.client else "dask" if is_lazy else "in-memory"

    @property
    def threads(self) -> int:
        """Over all the workers that there are now."""
        return max(sum(self.client.nthreads().values()), 1) if self.client else self._threads

    def batches(self, items: Iterable[T], size: int | None = None) -> Iterator[list[T]]:
        """Enough items for one graph. `size` is for one machine, where a budget may set it."""
        remaining = iter(items)
        while True:
            usual = max(TASKS_FOR_A_THREAD * self.threads, FEWEST_TASKS)
            count = usual if self.client else size or usual
            if not (batch := list(itertools.islice(remaining, count))):
                return
            yield batch

    def stream(
        self, graphs: Iterable[Graph], on_result: Callable[[int], None] = _ignore
    ) -> Generator[Any, None, None]:
        """The results that the graphs fetch, in order. Each graph is asked for when there is room.

        `on_result` is told the number of each result, as soon as it exists.
        """
        run = self._on_cluster if self.client else self._on_this_machine
        return run(graphs, on_result)

    def call(self, label: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each call is a function and its arguments. An argument used twice is sent once."""
        graph = Graph()
        graph.fetch = [graph.add(label, call[0], *map(graph.shared, call[1:])) for call in calls]
        return list(self.stream([graph]))

    def _on_this_machine(
        self, graphs: Iterable[Graph], on_result: Callable[[int], None]
    ) -> Generator[Any, None, None]:
        numbers: dict[Any, int] = {}
        counter = itertools.count()

        def finished(key: Any, *_: Any) -> None:
            if key in numbers:
                on_result(numbers.pop(key))

        # Leaving the pool waits for its tasks, so that none writes after an error or Ctrl-C.
        with ThreadPoolExecutor(self._threads, "xtc") as pool:
            settings: dict[str, Any] = {"num_workers": self._threads}
            settings |= {"pool": pool} if self._get is dask.threaded.get else {}
            for graph in graphs:
                numbers |= {task.key: next(counter) for task in graph.fetch}
                callbacks = [*Callback.active, (None, None, None, finished, None)]
                results, kept = self._get(
                    graph.tasks(), graph.keys(), callbacks=callbacks, **settings
                )
                graph.kept = list(kept)
                yield from results
                del results, kept

    def _on_cluster(
        self, graphs: Iterable[Graph], on_result: Callable[[int], None]
    ) -> Generator[Any, None, None]:
        from distributed import as_completed  # slow to import

        submitted = (self._submit(graph, age) for age, graph in enumerate(graphs))
        pending: deque[list[Any]] = deque()
        counter = itertools.count()
        try:
            pending.extend(itertools.islice(submitted, IN_FLIGHT))
            while pending:
                numbers = {future.key: next(counter) for future in pending[0]}
                for future in as_completed(pending[0], loop=self.client.loop):
                    if future.status in ("error", "cancelled"):
                        future.result()
                    on_result(numbers[future.key])
                yield from self.client.gather(pending.popleft())
                pending.extend(itertools.islice(submitted, 1))
        finally:
            if pending and self.client.status == "running":
                self.client.cancel([future for futures in pending for future in futures])

    def _submit(self, graph: Graph, age: int) -> list[Any]:
        # A graph carries samples or a mask's parts, which a user can do nothing about.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            fetched, graph.kept = self.client.get(
                graph.tasks(), graph.keys(), sync=False, priority=-age, retries=RETRIES
            )
        return fetched
