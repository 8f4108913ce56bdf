"""Tiles as the blocks of a dask.array. Threads and clusters run the same graphs."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.blockwise import optimize_blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArrayBlockwiseDep
from dask.task_spec import Task, TaskRef

from xtc.engine.grid import Grid
from xtc.engine.tensors import Deferred, Function, PerTile, Tiled, spread
from xtc.kernels.unfolded import Shape
from xtc.system import process


@dataclass(frozen=True)
class _Block:
    array: da.Array
    index: tuple[int, ...]


class _Input:
    """Marks an argument that Dask supplies."""


@dataclass(frozen=True)
class _Call:
    """A function with its plain arguments, which Dask then neither searches nor hashes."""

    function: Function
    args: Sequence[Any]

    def run(self, *inputs: Any) -> Any:
        remaining = map(_as_compiled_for, inputs)
        with process.tuned_task():
            return self.function(*(next(remaining) if arg is _Input else arg for arg in self.args))


class _Calls(ArrayBlockwiseDep):
    """The call for each tile. Its constants go inside its task, and so pull it to no worker."""

    def __init__(self, grid: Grid, function: Function, args: Sequence[Any]):
        super().__init__(grid.chunks)
        self.function, self.token = function, uuid.uuid4().hex
        self.args = [_Input if isinstance(arg, Tiled) else arg for arg in args]

    def __dask_tokenize__(self) -> str:
        return self.token

    def __getitem__(self, index: tuple[int, ...]) -> _Call:
        tile, full = np.ravel_multi_index(index, self.numblocks), self.numblocks
        own = (
            arg.values[spread(arg.counts, full)[tile]] if isinstance(arg, PerTile) else arg
            for arg in self.args
        )
        return _Call(self.function, list(own))


class DaskBackend:
    """On Dask's configured scheduler, unless it is given another."""

    name = "dask"

    def __init__(self, grid: Grid, dtype: np.dtype, scheduler: Callable[..., Any] | None = None):
        self.grid, self.scheduler = grid, scheduler
        self._meta = np.empty((0,) * len(grid.shape), dtype)

    def load(self, data: da.Array) -> da.Array:
        tiles = data.rechunk(self.grid.chunks, method="tasks")
        [tiles] = dask.optimize(tiles)  # a source's graph needs more than `_submit` does
        return self.map(np.ascontiguousarray, [Tiled(tiles, self.grid.counts)])

    def unload(self, array: da.Array) -> Any:
        return array

    def map(self, function: Function, args: Sequence[Any]) -> da.Array:
        axes = tuple(range(len(self.grid.shape)))
        arrays = [item for arg in args if isinstance(arg, Tiled) for item in (arg.array, axes)]
        calls, name = _Calls(self.grid, function, args), _name(function)
        settings: dict[str, Any] = {"name": name, "meta": self._meta, "align_arrays": False}
        return da.blockwise(_Call.run, axes, calls, axes, *arrays, **settings)

    def blocks(self, array: da.Array) -> list[Any]:
        return [_Block(array, index) for index in np.ndindex(array.numblocks)]

    def build(self, function: Function, rows: Sequence[Sequence[Any]], counts: Shape) -> da.Array:
        name, layer, sources = _name(function), dict[Any, Task](), dict[str, Any]()
        for index, row in zip(np.ndindex(counts), rows, strict=True):
            blocks = [arg for arg in row if isinstance(arg, _Block)]
            sources |= {block.array.name: block.array for block in blocks}
            call = _Call(function, [_Input if isinstance(arg, _Block) else arg for arg in row])
            inputs = (TaskRef((block.array.name, *block.index)) for block in blocks)
            layer[name, *index] = Task((name, *index), _Call.run, call, *inputs)
        graph = HighLevelGraph.from_collections(name, layer, list(sources.values()))
        chunks = self.grid.chunks if counts == self.grid.counts else [(1,) * n for n in counts]
        return da.Array(graph, name, tuple(chunks), meta=self._meta)

    def compute(self, results: Sequence[Deferred], pending: Sequence[Tiled]) -> list[Any]:
        self._submit(pending)
        return [value for result in results for value in result.array.dask.values()]

    def _submit(self, pending: Sequence[Tiled]) -> None:
        """In one graph, so that they share work. The old graph goes, with its hold on tiles."""
        # Dask's usual optimizer costs more, and copies computed tiles into the tasks that use them.
        arrays = [each.array for each in pending]
        graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        graph = optimize_blockwise(graph, [(array.name,) for array in arrays])
        arrays = [da.Array(graph, array.name, array.chunks, meta=self._meta) for array in arrays]
        arrays = dask.persist(*arrays, scheduler=self.scheduler, optimize_graph=False)
        for each, array in zip(pending, arrays, strict=True):
            each.array = array

    def scatter(self, value: Any) -> Deferred | None:
        return None


def _name(function: Function) -> str:
    """Dask's dashboard groups tasks by what comes before the token."""
    label = getattr(function, "__name__", type(function).__name__).strip("_").lower()
    return f"xtc_{label}-{uuid.uuid4().hex}"


def _as_compiled_for(value: Any) -> Any:
    """A tile that has crossed the network may be read-only, which would compile a kernel again."""
    is_unusual = type(value) is np.ndarray and not (value.flags.writeable and value.flags.aligned)
    return value.copy("K") if is_unusual else value
