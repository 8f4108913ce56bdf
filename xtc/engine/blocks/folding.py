"""One pass over arrays of any size, for facts that can be merged."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import dask.array as da

from xtc.engine.blocks.graph import Graph, Sliceable
from xtc.engine.blocks.runner import Runner
from xtc.engine.grid import Chunks, Region, places_of

T = TypeVar("T")

MOST_CELLS, FEWEST_TASKS = 2**24, 256  # chunks are read together up to the first, past the second
FAN_IN = 4
BATCH = 64  # tasks in a graph on one machine, for each thread


def fold(function: Callable[..., T], merge: Callable[..., T], *arrays: Sliceable) -> T:
    """What `function` makes of each region and the arrays' parts in it, merged.

    The first array is NumPy or Dask, and the others broadcast to it.
    """
    [(_, result)] = fold_along(range(arrays[0].ndim), function, merge, *arrays)
    return result


def fold_along(
    axes: Sequence[int], function: Callable[..., T], merge: Callable[..., T], *arrays: Sliceable
) -> Iterator[tuple[Region, T]]:
    """As `fold`, but merged only along `axes`: each column of regions, with its result.

    A column's slices are those of an array that has length 1 along `axes`. They come in C order.
    """
    model, runner = arrays[0], Runner(arrays[0])
    if not isinstance(model, da.Array):
        whole = tuple(slice(0, length) for length in model.shape)
        yield _column(whole, axes), function(whole, *(_in_numpy(array) for array in arrays))
        return
    slices = [[part for (part,) in places_of((sizes,))] for sizes in _merged(model.chunks, axes)]
    order = sorted(range(model.ndim), key=lambda axis: axis in axes)
    regions = (
        tuple(parts[order.index(axis)] for axis in range(model.ndim))
        for parts in itertools.product(*(slices[axis] for axis in order))
    )

    def graphs() -> Iterator[Graph]:
        for batch in runner.batches(regions, BATCH * runner.threads):
            graph = Graph()
            for column, members in itertools.groupby(batch, lambda region: _column(region, axes)):
                tasks = [
                    graph.add(
                        "examine",
                        _call,
                        graph.shared(function),
                        region,
                        *(graph.region(array, region) for array in arrays),
                    )
                    for region in members
                ]
                while len(tasks) > FAN_IN:
                    groups = (tasks[i : i + FAN_IN] for i in range(0, len(tasks), FAN_IN))
                    tasks = [graph.add("merge", merge, *group) for group in groups]
                graph.fetch.append(graph.add("merge", _merged_column, column, merge, *tasks))
            yield graph

    for column, results in itertools.groupby(runner.stream(graphs()), lambda pair: pair[0]):
        yield column, functools.reduce(merge, (result for _, result in results))


def _in_numpy(array: Any) -> Any:
    return array.compute() if isinstance(array, da.Array) else array


def _call(function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def _merged_column(column: Region, merge: Callable[..., T], *parts: T) -> tuple[Region, T]:
    return column, merge(*parts)


def _column(region: Region, axes: Sequence[int]) -> Region:
    return tuple(slice(0, 1) if axis in axes else part for axis, part in enumerate(region))


def _merged(chunks: Chunks, first: Sequence[int]) -> Chunks:
    """Neighbouring chunks joined, along the `first` axes before the others."""
    most = min(MOST_CELLS, math.prod(map(sum, chunks)) // FEWEST_TASKS)
    merged = list(chunks)
    for axis in sorted(range(len(chunks)), key=lambda axis: (axis not in first, -axis)):
        count, sizes = max(most // math.prod(map(max, merged)), 1), merged[axis]
        merged[axis] = tuple(sum(sizes[i : i + count]) for i in range(0, len(sizes), count))
    return tuple(merged)
