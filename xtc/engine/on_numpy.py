"""Tiles as NumPy arrays, for a tensor so small that a Dask graph would cost more than its sums."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np

from xtc.engine.grid import Grid, places_of
from xtc.engine.tensors import Deferred, Function, PerTile, Tiled, spread
from xtc.kernels.unfolded import Shape


class _Call(Future):
    def __init__(self, function: Function, row: Sequence[Any]):
        super().__init__()
        self.function, self.row = function, row
        self.depth: int = 1 + max((arg.depth for arg in row if type(arg) is _Call), default=0)

    def make(self) -> None:
        try:
            self.set_result(self.function(*map(_value, self.row)))
            self.row = ()
        except BaseException as error:  # Ctrl-C too, so that no thread waits for ever
            with suppress(InvalidStateError):
                self.set_exception(error)
            raise


class NumpyBackend:
    """On one thread each call is made at once.

    Several threads take the calls in order of depth, so whatever a call waits for has begun.
    """

    name = "in-memory"

    def __init__(self, grid: Grid, pool: ThreadPoolExecutor, threads: int):
        self.grid, self.pool, self.threads = grid, pool, threads
        self._calls, self._is_one_tile = list[_Call](), len(grid.tile_shapes) == 1

    def load(self, data: np.ndarray) -> list[Any]:
        return [np.ascontiguousarray(data[place]) for place in places_of(self.grid.chunks)]

    def unload(self, array: list[Any]) -> np.ndarray:
        data = np.empty(self.grid.shape, array[0].dtype)
        for place, tile in zip(places_of(self.grid.chunks), array, strict=True):
            data[place] = tile
        return data

    def map(self, function: Function, args: Sequence[Any]) -> list[Any]:
        if self._is_one_tile:  # as in a search, whose calls are so short that this shows
            return self.build(function, [list(map(_only_part, args))], ())
        return self.build(function, list(zip(*map(self._column, args), strict=True)), ())

    def blocks(self, array: list[Any]) -> list[Any]:
        return array

    def build(self, function: Function, rows: Sequence[Sequence[Any]], _: Shape) -> list[Any]:
        if self.threads == 1:
            return [function(*row) for row in rows]
        self._calls += (calls := [_Call(function, row) for row in rows])
        return calls

    def compute(self, results: Sequence[Deferred], pending: Sequence[Tiled]) -> list[Any]:
        calls, self._calls = deque(sorted(self._calls, key=attrgetter("depth"))), []
        helpers = [self.pool.submit(_work, calls) for _ in range(self.threads - 1)]
        _work(calls)
        for helper in helpers:
            helper.result()
        for each in pending:
            each.array = list(map(_value, each.array))
        return [result.array[0] for result in results]

    def scatter(self, value: Any) -> None:
        return None

    def _column(self, arg: Any) -> list[Any]:
        if not isinstance(arg, Tiled | PerTile):
            return [arg] * len(self.grid.tile_shapes)
        values = arg.array if isinstance(arg, Tiled) else arg.values
        return [values[number] for number in spread(arg.counts, self.grid.counts)]


def _only_part(arg: Any) -> Any:
    if isinstance(arg, Tiled):
        return arg.array[0]
    return arg.values[0] if type(arg) is PerTile else arg


def _work(calls: deque[_Call]) -> None:
    while True:
        try:
            call = calls.popleft()
        except IndexError:
            return
        call.make()


def _value(item: Any) -> Any:
    return item.result() if type(item) is _Call else item
