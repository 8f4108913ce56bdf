"""The tensor operations that methods are written against, the same on every executor."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xtc.engine.grid import Grid, Unfolding
from xtc.engine.tasks import Executor, Task
from xtc.kernels import unfolded
from xtc.kernels.unfolded import Side

FAN_IN = 8


@dataclass(frozen=True)
class Tensor:
    """One task for each tile of the grid."""

    tasks: list[Task]

    def alias(self) -> "Tensor":
        return Tensor(list(self.tasks))

    def release(self) -> None:
        """Leave the tiles to the tasks already made of them, so that each goes after its last use.

        Otherwise a tensor and its successor would both be whole at the end of a sweep.
        """
        self.tasks.clear()


@dataclass(frozen=True)
class Projection:
    """Qᵀ Y for an unfolding Y and a thin basis Q: one task for each pencil."""

    side: Side
    tasks: list[Task]


class Engine:
    """Every operation is deferred until `compute`, which is one sweep over the tiles."""

    def __init__(self, executor: Executor, grid: Grid, dtype: np.dtype):
        self.executor, self.grid, self.dtype = executor, grid, dtype
        self._unfolding = functools.cache(grid.unfolding)

    def load(self, array: Any) -> Tensor:
        tiles = self.executor.load(array, self.grid.chunks)
        return Tensor([Task.holding(tile, n) for n, tile in enumerate(tiles)])

    def unload(self, tensor: Tensor) -> Any:
        return self.executor.unload(tensor.tasks, self.grid.chunks, self.dtype)

    def compute(self, *results: Task, keep: Iterable[Tensor | Projection] = ()) -> list[Any]:
        """Fetch small results. Tensors needed after this sweep must be named in `keep`."""
        return self.executor.run(results, [task for kept in keep for task in kept.tasks])

    def map(self, function: Callable[..., Any], *args: Any, inline: bool = False) -> Tensor:
        """Call `function` tile by tile. Arguments that are not tensors go to every call."""
        count = len(self.grid.tile_shapes)
        columns = [arg.tasks if isinstance(arg, Tensor) else [arg] * count for arg in args]
        rows = enumerate(zip(*columns, strict=True))
        return Tensor([Task(function, *row, inline=inline, tile=n) for n, row in rows])

    def reduce(self, function: Callable[..., Any], *args: Any, by: np.ufunc = np.add) -> Task:
        """Combine what `function` makes of each tile."""
        return _combined(self.map(function, *args).tasks, by)

    def along(self, axis: int, vector: np.ndarray, extra: int = 0) -> Tensor:
        """Each tile's part of a vector, shaped to broadcast, with `extra` entries past its end."""
        layout = self._unfolding((axis,))
        tiles: dict[int, Task] = {}
        shape = [-1 if other == axis else 1 for other in range(len(self.grid.shape))]
        for band, rows in enumerate(layout.rows):
            part = vector[rows[0] : rows[-1] + 1 + extra].astype(self.dtype).reshape(shape)
            tiles |= dict.fromkeys(
                (members[band] for members in layout.pencils), Task.holding(part)
            )
        return _in_order(tiles)

    def halos(self, tensor: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """For a stencil: the plane before each tile along `axis` and the one after, or None."""
        before, after = ([Task.holding(None)] * len(tensor.tasks) for _ in range(2))
        for members in self._unfolding((axis,)).pencils:
            for first, second in itertools.pairwise(members):
                before[second] = Task(np.take, tensor.tasks[first], [-1], axis)
                after[first] = Task(np.take, tensor.tasks[second], [0], axis)
        return Tensor(before), Tensor(after)

    def reduce_along(self, axis: int, function: Callable[..., np.ndarray], *args: Any) -> Task:
        """Add up what `function` makes of each tile, which has one row for each index of `axis`."""
        layout, parts = self._unfolding((axis,)), self.map(function, *args).tasks
        return _stacked(layout, [[parts[tile] for tile in members] for members in layout.pencils])

    def gram(self, tensor: Tensor, side: Side, other: Tensor | None = None) -> Task:
        """Y [Zᵀ, 1] for the unfoldings Y of `tensor` and Z of `other`, which is Y if left out.

        That is the Gram matrix, with Y's row sums as a last column.
        """
        pencils = self._pencils(tensor, side)
        if other is None:
            return _combined([Task(unfolded.correlate, pencil, side) for pencil in pencils])
        others = [Task(unfolded.unfold, z, side, inline=True) for z in self._pencils(other, side)]
        pairs = zip(pencils, others, strict=True)
        return _combined([Task(unfolded.correlate, y, side, z) for y, z in pairs])

    def multiply(
        self, tensor: Tensor, side: Side, matrix: Task, bias: np.ndarray | None = None
    ) -> Tensor:
        """The mode product: matrix Y + bias 1ᵀ, folded. `matrix` has the engine's dtype."""
        layout = self._unfolding(side)
        operands = side, matrix, None if bias is None else bias.astype(self.dtype)
        if len(layout.rows) == 1:
            return self.map(unfolded.multiply, tensor, *operands, inline=True)
        tiles = {}
        for members, pencil in zip(layout.pencils, self._pencils(tensor, side), strict=True):
            product = Task(unfolded.multiply, pencil, *operands)
            for tile, place in zip(members, layout.places, strict=True):
                tiles[tile] = Task(operator.getitem, product, place)
        return _in_order(tiles)

    def project(self, tensor: Tensor, side: Side, basis: np.ndarray) -> Projection:
        """Z = basisᵀ Y. Tiles stay where they are, and only their thin projections move."""
        bands = self._bands(side, basis)
        sums, alone = [], len(bands) == 1
        for members in self._unfolding(side).pencils:
            parts = [
                Task(unfolded.project, tensor.tasks[tile], side, band, inline=alone, tile=tile)
                for tile, band in zip(members, bands, strict=True)
            ]
            sums.append(_combined(parts, fan_in=2))  # these are large, so none waits long
        return Projection(side, sums)

    def sketch(self, tensor: Tensor, projection: Projection) -> tuple[Task, Task]:
        """Y [Zᵀ, 1] and Z [Zᵀ, 1], for the projection Z of the unfolding Y."""
        layout = self._unfolding(projection.side)
        parts = [
            [Task(unfolded.correlate, tensor.tasks[n], layout.side, z, tile=n) for n in members]
            for members, z in zip(layout.pencils, projection.tasks, strict=True)
        ]
        squares = [Task(unfolded.correlate, z, (0,)) for z in projection.tasks]
        return _stacked(layout, parts), _combined(squares)

    def expand(
        self, projection: Projection, matrix: np.ndarray, bias: np.ndarray | None = None
    ) -> Tensor:
        """matrix Z + bias 1ᵀ, folded."""
        side = projection.side
        biases = itertools.repeat(None) if bias is None else self._bands(side, bias)
        bands = list(zip(self._bands(side, matrix), biases, strict=False))
        tiles = {}
        for members, z in zip(self._unfolding(side).pencils, projection.tasks, strict=True):
            for tile, band in zip(members, bands, strict=True):
                shape = self.grid.tile_shapes[tile]
                tiles[tile] = Task(unfolded.expand, z, side, shape, *band, inline=True, tile=tile)
        return _in_order(tiles)

    def _bands(self, side: Side, matrix: np.ndarray) -> list[np.ndarray]:
        return [matrix[rows].astype(self.dtype) for rows in self._unfolding(side).rows]

    def _pencils(self, tensor: Tensor, side: Side) -> list[Task]:
        """Blocks that span `side`. Column order does not matter, so any such blocks will do."""
        layout = self._unfolding(side)
        if len(layout.rows) == 1:
            return tensor.tasks
        joined = []
        for members in layout.pencils:
            shape = self.grid.pencil_shape(side, members[0])
            tiles = [tensor.tasks[tile] for tile in members]
            joined.append(Task(unfolded.join, side, shape, layout.places, *tiles, inline=True))
        return joined


def _in_order(tiles: dict[int, Task]) -> Tensor:
    return Tensor([tiles[tile] for tile in sorted(tiles)])


def _combined(tasks: Sequence[Task], by: np.ufunc = np.add, fan_in: int = FAN_IN) -> Task:
    """A tree in a fixed order, so that a rerun rounds the same way."""
    while len(tasks) > 1:
        tasks = [Task(_fold_with, by, *tasks[i : i + fan_in]) for i in range(0, len(tasks), fan_in)]
    return tasks[0]


def _fold_with(by: np.ufunc, *values: Any) -> Any:
    return functools.reduce(by, values)


def _stacked(layout: Unfolding, parts: Sequence[Sequence[Task]]) -> Task:
    """Sum the pencils' parts band by band, and stack the bands."""
    bands = [_combined(band) for band in zip(*parts, strict=True)]
    return Task(_stack_rows, np.concatenate(layout.rows), *bands)


def _stack_rows(rows: np.ndarray, *bands: np.ndarray) -> np.ndarray:
    return np.vstack(bands)[np.argsort(rows)]
