"""The tensor operations that methods are written against, the same on every backend."""

import functools
import itertools
import math
import operator
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xtc.engine.grid import Grid, Unfolding
from xtc.engine.tensors import Backend, Deferred, Function, PerTile, Tensor, Tiled
from xtc.kernels import unfolded
from xtc.kernels.unfolded import Shape, Side

FAN_IN = 8
LARGEST_IN_A_TASK = 2**18  # bytes; a cluster copies it for each task, and cannot spill the copies


class Projection(Tiled):
    """Qᵀ Y for an unfolding Y and a thin basis Q: a block of its columns for each pencil."""

    side: Side


class Engine:
    """Operations may be deferred until `compute`, which is one sweep over the tiles."""

    def __init__(self, backend: Backend, grid: Grid, dtype: np.dtype):
        self.backend, self.grid, self.dtype = backend, grid, dtype
        self._unfolding = functools.cache(grid.unfolding)
        self._one = (1,) * len(grid.shape)
        self._computed = weakref.WeakSet[Tiled]()

    def load(self, data: Any) -> Tensor:
        self.compute(keep=[tensor := Tensor(self.backend.load(data), self.grid.counts)])
        return tensor

    def unload(self, tensor: Tensor) -> Any:
        return self.backend.unload(tensor.array)

    def compute(self, *results: Deferred, keep: Iterable[Tiled] = ()) -> list[Any]:
        """The values of small results. Tensors needed after this sweep must be named in `keep`."""
        pending = [each for each in dict.fromkeys((*results, *keep)) if not each.is_computed]
        values = self.backend.compute(results, pending)
        for each in pending:
            each.is_computed = True
        self._computed.update(pending)
        return values

    def cut_lineage(self) -> None:
        """Let a cluster's scheduler forget how the tensors were made, and how any later one is.

        Dask cannot compute scattered data again, so it keeps no history of what follows it.
        """
        if root := self.backend.scatter(0):
            state = [
                each for each in self._computed if type(each) is Tensor and each.array is not None
            ]
            for each in state:
                each.array, each.is_computed = self.map(_cut_lineage, each, root).array, False
            self.compute(keep=state)

    def map(self, function: Function, *args: Any) -> Tensor:
        """Call `function` tile by tile. A plain argument, or a deferred one, goes to every call."""
        return Tensor(self.backend.map(function, args), self.grid.counts)

    def apply(self, function: Function, *args: Any) -> Deferred:
        """Call `function` once, on small values."""
        row = [self.blocks(arg)[0] if isinstance(arg, Deferred) else arg for arg in args]
        return Deferred(self.backend.build(function, [row], self._one), self._one)

    def reduce(self, function: Function, *args: Any, by: Function = np.add) -> Deferred:
        """Combine what `function` makes of each tile."""
        return self.total(self.map(function, *args), by)

    def total(self, parts: Tiled, by: Function = np.add) -> Deferred:
        everything = [range(math.prod(parts.counts))]
        return Deferred(self._combined(parts.array, everything, self._one, by), self._one)

    def blocks(self, tiled: Tiled) -> list[Any]:
        """A stand-in for each of its values in C order, for `build`."""
        return self.backend.blocks(tiled.array)

    def build(self, function: Function, rows: Sequence[Any], counts: Shape | None = None) -> Tensor:
        """Call `function` on each row of arguments, for work that joins or cuts tiles."""
        counts = counts or (len(rows), *self._one[1:])
        return Tensor(self.backend.build(function, rows, counts), counts)

    def along(self, axis: int, vector: np.ndarray, extra: int = 0) -> PerTile:
        """Each tile's part of a vector, shaped to broadcast, with `extra` entries past its end."""
        layout, vector = self._unfolding((axis,)), vector.astype(self.dtype)
        shape = [-1 if other == axis else 1 for other in range(len(self._one))]
        parts = [vector[rows[0] : rows[-1] + 1 + extra].reshape(shape) for rows in layout.rows]
        return PerTile(parts, layout.band_counts)

    def halos(self, tensor: Tensor, axis: int) -> tuple[Tensor | None, Tensor | None]:
        """For a stencil: the plane before each tile along `axis` and the one after, or None."""
        layout, tiles, counts = self._unfolding((axis,)), self.blocks(tensor), self.grid.counts
        if len(layout.rows) == 1:
            return None, None
        before, after = [(None, -1, axis)] * len(tiles), [(None, 0, axis)] * len(tiles)
        for members in layout.pencils:
            for first, second in itertools.pairwise(members):
                before[second], after[first] = (tiles[first], -1, axis), (tiles[second], 0, axis)
        return self.build(_halo, before, counts), self.build(_halo, after, counts)

    def reduce_along(self, axis: int, function: Function, *args: Any) -> Deferred:
        """Add up what `function` makes of each tile, which has one row for each index of `axis`."""
        return self._stacked(self._unfolding((axis,)), self.map(function, *args))

    def gram(self, tensor: Tensor, side: Side, other: Tensor | None = None) -> Deferred:
        """Y [Zᵀ, 1] for the unfoldings Y of `tensor` and Z of `other`, which is Y if left out.

        That is the Gram matrix, with Y's row sums as a last column.
        """
        tensors = [tensor] if other is None else [tensor, other]
        if len(self._unfolding(side).rows) == 1:
            return self.reduce(unfolded.gram, side, *tensors)
        return self.total(self._on_pencils(unfolded.joined_gram, side, tensors))

    def multiply(
        self, tensor: Tensor, side: Side, matrix: Deferred | np.ndarray, bias: Any = None
    ) -> Tensor:
        """The mode product: matrix Y + bias 1ᵀ, folded. `matrix` has the engine's dtype."""
        layout, bias = self._unfolding(side), None if bias is None else bias.astype(self.dtype)
        if isinstance(matrix, np.ndarray) and matrix.nbytes > LARGEST_IN_A_TASK:
            matrix = self.backend.scatter(matrix) or matrix
        if len(layout.rows) == 1:
            return self.map(unfolded.multiply, tensor, side, matrix, bias)
        factor = self.blocks(matrix)[0] if isinstance(matrix, Deferred) else matrix
        products = self._on_pencils(unfolded.joined_multiply, side, [tensor], factor, bias)
        pieces = {
            tile: (product, place)
            for members, product in zip(layout.pencils, self.blocks(products), strict=True)
            for tile, place in zip(members, layout.places, strict=True)
        }
        return self.build(operator.getitem, [pieces[n] for n in sorted(pieces)], self.grid.counts)

    def project(self, tensor: Tensor, side: Side, basis: np.ndarray) -> Projection:
        """Z = basisᵀ Y. Tiles stay where they are, and only their thin projections move."""
        layout = self._unfolding(side)
        parts = self.map(unfolded.project, tensor, side, self._bands(side, basis))
        # In fours, since these are large and none should wait long.
        sums = self._combined(parts.array, layout.pencils, layout.pencil_counts, fan_in=4)
        projection = Projection(sums, layout.pencil_counts)
        projection.side = side
        return projection

    def sketch(self, tensor: Tensor, projection: Projection) -> tuple[Deferred, Deferred]:
        """Y [Zᵀ, 1] and Z [Zᵀ, 1], for the projection Z of the unfolding Y."""
        parts = self.map(unfolded.correlate, tensor, projection.side, projection)
        squares = self.build(unfolded.correlate, [(z, (0,)) for z in self.blocks(projection)])
        return self._stacked(self._unfolding(projection.side), parts), self.total(squares)

    def expand(self, projection: Projection, matrix: np.ndarray, bias: Any = None) -> Tensor:
        """matrix Z + bias 1ᵀ, folded."""
        side, shapes = projection.side, PerTile(self.grid.tile_shapes, self.grid.counts)
        bands = self._bands(side, matrix), None if bias is None else self._bands(side, bias)
        return self.map(unfolded.expand, projection, side, shapes, *bands)

    def _bands(self, side: Side, matrix: np.ndarray) -> PerTile:
        layout = self._unfolding(side)
        bands = [matrix] if len(layout.rows) == len(side) == 1 else (matrix[n] for n in layout.rows)
        return PerTile([np.ascontiguousarray(b, self.dtype) for b in bands], layout.band_counts)

    def _on_pencils(
        self, function: Function, side: Side, tensors: list[Tensor], *args: Any
    ) -> Tensor:
        """A pencil is a row of tiles that spans `side`. The order of columns does not matter."""
        layout, blocks, rows = self._unfolding(side), list(map(self.blocks, tensors)), []
        for members in layout.pencils:
            pencil = unfolded.Pencil(side, self.grid.pencil_shape(side, members[0]), layout.places)
            rows.append([pencil, *args, *(tiles[n] for tiles in blocks for n in members)])
        return self.build(function, rows)

    def _combined(
        self,
        array: Any,
        groups: Sequence[Sequence[int]],
        counts: Shape,
        by: Function = np.add,
        fan_in: int = FAN_IN,
    ) -> Any:
        """Each group's total, by a tree in a fixed order, so that a rerun rounds the same way."""
        while len(groups[0]) > 1:
            blocks, starts = self.backend.blocks(array), range(0, len(groups[0]), fan_in)
            rows = [[by, *(blocks[n] for n in g[i : i + fan_in])] for g in groups for i in starts]
            array = self.build(_combine, rows, counts if len(starts) == 1 else None).array
            groups = [range(i, i + len(starts)) for i in range(0, len(rows), len(starts))]
        return array

    def _stacked(self, layout: Unfolding, parts: Tensor) -> Deferred:
        """Sum the pencils' parts band by band, and stack the bands."""
        if len(layout.rows) == 1:
            return self.total(parts)
        members = list(zip(*layout.pencils, strict=True))
        bands = self.backend.blocks(self._combined(parts.array, members, layout.band_counts))
        return self.apply(_stack, np.concatenate(layout.rows), *bands)


def _cut_lineage(tile: Any, _: object) -> Any:
    return tile


def _halo(tile: np.ndarray | None, index: int, axis: int) -> np.ndarray | None:
    return None if tile is None else np.take(tile, [index], axis)


def _combine(by: Function, *values: Any) -> Any:
    return functools.reduce(by, values)


def _stack(rows: np.ndarray, *bands: np.ndarray) -> np.ndarray:
    return np.vstack(bands)[np.argsort(rows)]
