"""The one reading of a variable: its survey, its empty slices, and the places it never saw."""

import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import zarr

from xtc.engine.blocks.folding import fold_along
from xtc.engine.grid import Array, Region
from xtc.kernels.cells import slices_seen
from xtc.labels import blocks, holes
from xtc.labels import survey as surveys
from xtc.labels.marks import Marks
from xtc.labels.survey import Grid, Survey

MOST_PLAIN_PLACES = 2**25  # a larger map of land is held compressed
MAP_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Sightings:
    """How often each place was observed over time."""

    never: Any  # NumPy or Dask, with length 1 along time
    once: int
    twice: int


@dataclass(frozen=True)
class Facts:
    survey: Survey
    seen: list[np.ndarray]  # for each dim, which of its slices have an observation
    to_fill: int
    sightings: Sightings | None
    edges: list[np.ndarray]  # for each edge of the map, where it has an observation near it


@dataclass(frozen=True)
class _Part:
    """The facts of one region, or of several."""

    survey: Survey
    seen: list[tuple[int, np.ndarray]]  # for each dim and edge, from a first index on
    to_fill: int
    sightings: np.ndarray | None  # up to 3


@dataclass(frozen=True)
class Reader:
    shape: tuple[int, ...]
    marks: Marks
    grid: Grid | None  # that the values should lie on
    is_hashed: bool
    times: tuple[int, ...]  # the axes to count sightings along, if they are wanted
    sides: tuple[int, ...]  # the two axes of a map, if its edges are wanted

    def read(self, values: Array, allowed: Array, wanted: Array) -> Facts:
        lengths = *self.shape, *(self.shape[axis] for axis in self.sides for _ in range(2))
        seen, axes = [np.zeros(n, bool) for n in lengths], range(len(self.shape))
        places = tuple(1 if axis in self.times else self.shape[axis] for axis in axes)
        never = empty_map(places) if self.times else None
        survey, to_fill, once, twice = Survey(), 0, 0, 0
        parts = fold_along(self.times or axes, self._part, _merged, values, allowed, wanted)
        for column, part in parts:
            survey, to_fill = surveys.merge(survey, part.survey), to_fill + part.to_fill
            for whole, (first, some) in zip(seen, part.seen, strict=True):
                whole[first : first + len(some)] |= some
            if part.sightings is not None and never is not None and part.sightings.min() < 3:
                never[column] = part.sightings == 0
                once += int(np.count_nonzero(part.sightings == 1))
                twice += int(np.count_nonzero(part.sightings == 2))
        never = None if never is None else opened(never, values)
        sightings = None if never is None else Sightings(never, once, twice)
        return Facts(survey, seen[: len(axes)], to_fill, sightings, seen[len(axes) :])

    def _part(
        self, region: Region, values: np.ndarray, allowed: np.ndarray, wanted: np.ndarray
    ) -> _Part:
        observed = blocks.map_blocks(self.marks.observed, values, allowed, dtype=bool)
        positions = blocks.positions(region, self.shape) if self.is_hashed else []
        sightings = None
        if self.times:
            sightings = observed.sum(axis=self.times, keepdims=True, dtype=np.int32)
            sightings = sightings.clip(0, 3).astype(np.uint8)
        seen = list(zip((part.start for part in region), slices_seen(observed), strict=True))
        seen += holes.edges_seen(self.shape, self.sides, region, observed) if self.sides else []
        return _Part(
            surveys.survey(values, observed, *positions, grid=self.grid),
            seen,
            int(np.count_nonzero(wanted > observed)),
            sightings,
        )


def empty_map(shape: tuple[int, ...]) -> Any:
    if math.prod(shape) <= MOST_PLAIN_PLACES:
        return np.zeros(shape, bool)
    chunks = tuple(map(max, da.core.normalize_chunks("auto", shape, MAP_CHUNK_CELLS, "u1")))
    return zarr.create_array({}, shape=shape, chunks=chunks, dtype=bool)


def opened(mask: Any, values: Array) -> Any:
    """What `empty_map` gave, as NumPy, or as Dask if it is large and the values are."""
    if not isinstance(mask, zarr.Array):
        return mask
    lazy = da.from_array(mask, mask.chunks, f"xtc-land-{uuid.uuid4().hex}")
    return lazy if isinstance(values, da.Array) else lazy.compute()


def _merged(*parts: _Part) -> _Part:
    seen = []
    for along in zip(*(part.seen for part in parts), strict=True):
        start = min(first for first, _ in along)
        whole = np.zeros(max(first + len(some) for first, some in along) - start, bool)
        for first, some in along:
            whole[first - start : first - start + len(some)] |= some
        seen.append((start, whole))
    survey = surveys.merge(*(part.survey for part in parts))
    merged = _Part(survey, seen, sum(part.to_fill for part in parts), None)
    if counts := [part.sightings for part in parts if part.sightings is not None]:
        return replace(merged, sightings=np.minimum(sum(counts[1:], counts[0]), 3))
    return merged
