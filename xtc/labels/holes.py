"""Gaps that observations enclose, and those that reach the edge and may not be gaps at all."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from xtc.engine.grid import Array, Region
from xtc.errors import XtcError
from xtc.labels.dates import calendar_axes
from xtc.labels.order import steps_along

SHORTEST_SIDE = 5  # a shorter dim, such as colour, is no side of a map
MOST_MAP_CELLS, SLAB_CELLS = 2**28, 2**24
EDGE_DEPTH, MUCH_OF_THE_EDGE = 3, 0.15
LONG_RUN, LONG_SHARE = 8, 0.25  # in cells, and of its side of the map; a cloud is mostly shorter


def map_axes(array: xr.DataArray) -> tuple[int, ...]:
    """The last two ordered axes that are not time, or else those with time. There may be fewer."""
    ordered = [n for n, dim in enumerate(array.dims) if steps_along(array, dim) is not None]
    long = [axis for axis in ordered if array.shape[axis] >= SHORTEST_SIDE] or ordered
    space = [axis for axis in long if axis not in calendar_axes(array)]
    return tuple((space if len(space) > 1 else long)[-2:])


def enclosed(array: xr.DataArray, observed: Array, out: Any) -> None:
    """Sets `out` to True on the observed cells and on the gaps that they enclose.

    A gap is enclosed if it is a hole in its own map, if its place is seen at any other time, or if
    it has observations on both sides along another ordered dim.
    """
    if not (sides := map_axes(array)):
        raise XtcError('domain="holes" needs a dim that has an order. Give the domain as a mask.')
    if math.prod(array.shape[axis] for axis in sides) > MOST_MAP_CELLS:
        raise XtcError(f'domain="holes" takes maps of up to {MOST_MAP_CELLS:,} cells. Give a mask.')
    others = [axis for axis in range(array.ndim) if axis not in sides]
    spans = {axis: _span(array, observed, axis) for axis in others}
    lengths = [array.shape[axis] if axis in sides else "auto" for axis in range(array.ndim)]
    slabs = da.core.normalize_chunks(tuple(lengths), array.shape, SLAB_CELLS, "u1")
    for slab in da.core.slices_from_chunks(slabs):
        inside = _without_holes(np.asarray(observed[slab]), sides)
        for axis, (first, last) in spans.items():
            across = tuple(slice(None) if n == axis else part for n, part in enumerate(slab))
            indices = np.ogrid[slab][axis]
            inside |= (first[across] <= indices) & (indices <= last[across])
        out[slab] = inside


def _span(array: xr.DataArray, observed: Array, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """For each line along an axis, the first and the last index that it encloses."""
    length, is_time = array.shape[axis], axis in calendar_axes(array)
    if not is_time and steps_along(array, array.dims[axis]) is None:
        nowhere = np.broadcast_to(0, (*observed.shape[:axis], 1, *observed.shape[axis + 1 :]))
        return nowhere + length, nowhere
    ends = (each.argmax(axis, keepdims=True) for each in (observed, np.flip(observed, axis)))
    seen, before, after = da.compute(observed.any(axis, keepdims=True), *ends)
    return np.where(seen, before * (not is_time), length), length - 1 - after * (not is_time)


def _without_holes(observed: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    links = np.zeros((3,) * observed.ndim, bool)
    for axis in sides:
        links[tuple(slice(None) if n == axis else 1 for n in range(observed.ndim))] = True
    gaps, count = ndimage.label(~observed, links)
    is_open = np.zeros(count + 1, bool)
    for axis in sides:
        is_open[np.take(gaps, [0, -1], axis)] = True
    return observed | ~is_open[gaps]


def edges_seen(
    shape: Sequence[int], sides: Sequence[int], region: Region, observed: np.ndarray
) -> list[tuple[int, Any]]:
    """For each edge of the map: from an index on, where a region has an observation near it."""
    found = []
    for along, across in (sides, sides[::-1]):
        indices = np.arange(region[across].start, region[across].stop)
        others = tuple(axis for axis in range(len(shape)) if axis != along)
        for is_near in indices < EDGE_DEPTH, indices >= shape[across] - EDGE_DEPTH:
            found.append((region[along].start, observed.compress(is_near, across).any(others)))
    return found


def open_share(edges: Sequence[np.ndarray], gap_share: float, depth: int) -> float:
    """The share of the edge in long runs with nothing observed, or 0 if chance explains it.

    `depth` counts the cells behind each cell of the map.
    """
    empty = 0
    for edge in edges:
        lengths = np.diff(np.flatnonzero(np.pad(edge, 1, constant_values=True))) - 1
        empty += int(lengths[lengths >= max(LONG_RUN, LONG_SHARE * len(edge))].sum())
    share = empty / sum(map(len, edges))
    by_chance = LONG_RUN * gap_share ** (EDGE_DEPTH * LONG_RUN * depth)
    return share if share > MUCH_OF_THE_EDGE + by_chance else 0.0
