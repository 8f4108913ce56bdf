"""A Dask graph whose tasks read regions of arrays, at a cost that does not grow with the arrays."""

import math
import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.blockwise import optimize_blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xtc.engine.grid import Chunks, Region, overlaps, shape_of

# NumPy, Dask, or anything else with a shape that can be sliced, such as a Zarr array.
Sliceable = Any

MOST_CELLS_AT_ONCE = 2**23  # of whole chunks; Zarr decodes many side by side, and holds them all
SMALL_PIECE = 4  # times as many cells in the chunk


class Graph:
    """`fetch` names the tasks whose results are wanted, and `keep` those that later graphs use."""

    def __init__(self) -> None:
        self.fetch: list[TaskRef] = []
        self.keep: list[TaskRef] = []
        self.kept: list[Any] = []  # once submitted: values, or futures on a cluster
        self._token = uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._shared: dict[int, TaskRef] = {}
        self._upstream: dict[str, HighLevelGraph] = {}
        self._chunks: set[Any] = set()

    def add(self, label: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = f"xtc-{label}-{self._token}", len(self._tasks)
        self._tasks[key] = Task(key, function, *args)
        return TaskRef(key)

    def shared(self, value: Any) -> TaskRef:
        """One node, however many tasks use it."""
        if id(value) not in self._shared:
            key = f"xtc-settings-{self._token}", len(self._tasks)
            self._tasks[key], self._shared[id(value)] = DataNode(key, value), TaskRef(key)
        return self._shared[id(value)]

    def region(self, array: Sliceable, region: Region) -> Any:
        """An argument that reaches its task as that part of the array, in NumPy."""
        index = broadcast_index(array.shape, region)
        if isinstance(array, np.ndarray):
            return array[index]
        if not isinstance(array, da.Array):
            return Task(None, operator.getitem, self.shared(array), index)
        if (source := source_of(array)) is not None:
            return Task(None, _read, self.shared(source), index, self.shared(array.chunks))
        numbers, in_chunks, places = zip(*overlaps(array.chunks, index), strict=True)
        positions = np.transpose(np.unravel_index(numbers, array.numblocks)).tolist()
        keys = [(array.name, *position) for position in positions]
        self._upstream[array.name] = array.dask
        self._chunks.update(keys)
        pieces: list[Any] = []
        for key, in_chunk in zip(keys, in_chunks, strict=True):
            # A small piece is a task of its own, so that its chunk is neither held nor moved.
            if SMALL_PIECE * math.prod(shape_of(in_chunk)) < math.prod(array.chunksize):
                pieces.append(self.add("piece", _copied_part, TaskRef(key), in_chunk))
            else:
                pieces.append(Task(None, operator.getitem, TaskRef(key), in_chunk))
        return Task(None, _joined, shape_of(index), places, *pieces)

    def keys(self) -> Any:
        """Those to fetch, and those to keep."""
        return [[task.key for task in tasks] for tasks in (self.fetch, self.keep)]

    def tasks(self) -> dict[Any, Any]:
        """With the tasks of the Dask arrays that are read, and only those that are needed."""
        if not self._chunks:
            return self._tasks
        keys = list(self._chunks)
        upstream = optimize_blockwise(HighLevelGraph.merge(*self._upstream.values()), keys)
        return upstream.cull(keys).to_dict() | self._tasks


def broadcast_index(shape: Sequence[int], region: Region) -> Region:
    """For an array that may have more axes in front, and length 1 along any of the region's."""
    lead = len(shape) - len(region)
    parts = zip(shape[lead:], region, strict=True)
    return (
        *(slice(0, length) for length in shape[:lead]),
        *(slice(0, 1) if length == 1 else part for length, part in parts),
    )


def chunk_shape(array: da.Array) -> tuple[int, ...]:
    """The largest."""
    return tuple(map(int, array.chunksize))


def source_of(array: da.Array) -> Sliceable | None:
    """What the array reads, if it is nothing but a read of something that can be sliced."""
    graph: Any = array.dask
    if len(graph.layers) != 2 or (original := f"original-{array.name}") not in graph.layers:
        return None
    task = getattr(graph.layers[array.name], "task", None)
    if task is None or getattr(task, "func", None) is not da.core.getter:
        return None
    # A source that came with a lock or a getter of its own has those among the arguments.
    is_plain = len(task.args) == 2 and not any(task.kwargs.values())
    return graph.layers[original][original] if is_plain else None


def _read(source: Sliceable, region: Region, chunks: Chunks) -> np.ndarray:
    places = [place for _, _, place in overlaps(chunks, region)]
    if len(places) == 1 or len(places) * math.prod(map(max, chunks)) <= MOST_CELLS_AT_ONCE:
        return np.asarray(source[region])
    out = np.empty(shape_of(region), source.dtype)
    for place in places:
        pairs = zip(place, region, strict=True)
        out[place] = source[tuple(slice(r.start + p.start, r.start + p.stop) for p, r in pairs)]
    return out


def _copied_part(chunk: np.ndarray, place: Region) -> np.ndarray:
    return np.array(chunk[place])


def _joined(shape: tuple[int, ...], places: Sequence[Region], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1:
        return np.asarray(pieces[0])
    out = np.empty(shape, pieces[0].dtype)
    for piece, place in zip(pieces, places, strict=True):
        out[place] = piece
    return out
