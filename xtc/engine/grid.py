"""How a tensor is cut into tiles."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import dask.array as da
import numpy as np
from dask.utils import cached_cumsum

from xtc.kernels.unfolded import Shape, Side

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]
Region = tuple[slice, ...]

TILE_CELLS = 2**21
# The exact path joins a pencil's tiles in one task.
PENCIL_TILES = 16


def short_side(shape: Shape, mode: int) -> Side:
    """The axes on the shorter side of a mode's unfolding. A matrix's two modes share one."""
    others = tuple(axis for axis in range(len(shape)) if axis != mode)
    length, rest = shape[mode], math.prod(shape) // shape[mode]
    return min((length, len(others) > 1, (mode,)), (rest, len(others) > 1, others))[2]


def plan_chunks(
    shape: Shape, pieces: int, tile_cells: int | None = None, longest_joined: float = math.inf
) -> Chunks:
    """Near-cubic tiles that fit the cache, and that split any step into `pieces` tasks or more."""
    counts = [1] * len(shape)
    cells = math.prod(shape)
    extents = [*shape[:-1], shape[-1] / 2]  # the contiguous axis is the last one to cut

    def split(axes: Sequence[int], most_cells: float) -> None:
        """Cut along `axes` until a block that spans all other axes has `most_cells` at most."""
        while cells / math.prod(counts[axis] for axis in axes) > most_cells:
            if not (divisible := [axis for axis in axes if counts[axis] < shape[axis]]):
                return
            longest = max(divisible, key=lambda axis: extents[axis] / counts[axis])
            counts[longest] = min(2 * counts[longest], shape[longest])

    split(range(len(shape)), min(tile_cells or TILE_CELLS, cells / pieces))
    for side in sorted({short_side(shape, mode) for mode in range(len(shape))}):
        across = [axis for axis in range(len(shape)) if axis not in side]
        if math.prod(shape[axis] for axis in side) <= longest_joined:
            split(across, min(PENCIL_TILES * (tile_cells or TILE_CELLS), cells / pieces))
    return tuple(map(even_parts, shape, counts))


def even_parts(length: int, count: int) -> tuple[int, ...]:
    return tuple(length // count + (part < length % count) for part in range(count))


def places_of(chunks: Chunks) -> list[tuple[slice, ...]]:
    """Each tile's slices, in C order."""
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    return list(itertools.product(*([slice(*edge) for edge in axis] for axis in edges)))


def shape_of(region: Sequence[slice]) -> Shape:
    return tuple(part.stop - part.start for part in region)


def overlaps(chunks: Chunks, region: Region) -> Iterator[tuple[int, Region, Region]]:
    """Each tile that meets a region, with where they meet within the tile and within the region."""
    along = [list(_cuts(sizes, part)) for sizes, part in zip(chunks, region, strict=True)]
    for cuts in itertools.product(*along):
        index, in_tile, in_region = zip(*cuts, strict=True)
        yield int(np.ravel_multi_index(index, list(map(len, chunks)))), in_tile, in_region


def _cuts(sizes: Sequence[int], part: slice) -> Iterator[tuple[int, slice, slice]]:
    edges = cached_cumsum(sizes, initial_zero=True)
    start, stop, _ = part.indices(edges[-1])
    for n in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
        low, high = max(start, edges[n]), min(stop, edges[n + 1])
        yield n, slice(low - edges[n], high - edges[n]), slice(low - start, high - start)


@dataclass(frozen=True)
class Unfolding:
    """The tiles as blocks of the matrix whose rows are the axes in `side`."""

    side: Side
    pencils: list[list[int]]  # tiles that share columns, one from each band
    rows: list[np.ndarray]  # the rows of each band
    places: list[tuple[slice, ...]]  # where each band lies within a pencil
    band_counts: Shape  # along each axis
    pencil_counts: Shape


@dataclass(frozen=True)
class Grid:
    chunks: Chunks

    @cached_property
    def shape(self) -> Shape:
        return tuple(map(sum, self.chunks))

    @cached_property
    def counts(self) -> Shape:
        return tuple(map(len, self.chunks))

    @cached_property
    def tile_shapes(self) -> list[Shape]:
        return list(itertools.product(*self.chunks))

    def pencil_shape(self, side: Side, tile: int) -> Shape:
        extents = enumerate(self.tile_shapes[tile])
        return tuple(self.shape[axis] if axis in side else extent for axis, extent in extents)

    def unfolding(self, side: Side) -> Unfolding:
        bands = places_of(tuple(self.chunks[axis] for axis in side))
        tiles = np.arange(len(self.tile_shapes)).reshape(self.counts)
        pencils = np.moveaxis(tiles, side, range(len(side))).reshape(len(bands), -1).T
        side_shape = [self.shape[axis] for axis in side]
        rows = np.arange(math.prod(side_shape)).reshape(side_shape)
        axes = range(len(self.shape))
        return Unfolding(
            side,
            pencils.tolist(),
            [rows[band].ravel() for band in bands],
            [tuple(b[side.index(a)] if a in side else slice(None) for a in axes) for b in bands],
            tuple(self.counts[axis] if axis in side else 1 for axis in axes),
            tuple(1 if axis in side else self.counts[axis] for axis in axes),
        )
