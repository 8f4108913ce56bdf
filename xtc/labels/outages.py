"""`max_gap`: the runs of gaps along a dim that are too long to fill."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.graph_manipulation import clone

from xtc.engine.grid import Array
from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.dates import as_dates, duration, time_axes, with_dates


def too_long(array: xr.DataArray, observed: Array, max_gap: Any) -> Any:
    """True on every cell of such a run."""
    if not isinstance(max_gap, Mapping):
        if len(times := (0,) if array.ndim == 1 else time_axes(array)) != 1:
            raise XtcError(
                f"max_gap runs along time, and {array.dims} has no single such dim. Name one, as "
                f"in max_gap={{{array.dims[0]!r}: 5}} (--max-gap {array.dims[0]}=5)."
            )
        max_gap = {array.dims[times[0]]: max_gap}
    found = blocks.like(np.zeros((1,) * array.ndim, bool), observed)
    for dim, limit in max_gap.items():
        if dim not in array.dims:
            raise XtcError(f"max_gap names {dim!r}, which is not among the dims {array.dims}.")
        axis, (edges, longest) = array.dims.index(dim), _measure(array, dim, limit)
        shape = [-1 if other == axis else 1 for other in range(array.ndim)]
        starts, ends = (blocks.like(e.reshape(shape), observed) for e in (edges[:-2], edges[2:]))
        if not isinstance(observed, da.Array):
            found = found | _too_long(observed, starts, ends, axis, longest)
            continue
        # A run that reaches through a halo this deep is too long whatever lies beyond.
        reach = int(
            (np.searchsorted(edges, edges + longest, "right") - np.arange(len(edges))).max()
        )
        halo = {axis: min(reach, array.shape[axis]) if observed.numblocks[axis] > 1 else 0}
        parts = da.broadcast_arrays(clone(observed), starts, ends)
        settings = {"boundary": "none", "dtype": bool, "axis": axis, "longest": longest}
        found = found | blocks.like(
            da.map_overlap(_too_long, *parts, depth=halo, **settings), observed
        )
    return found


def _measure(array: xr.DataArray, dim: Hashable, limit: Any) -> tuple[np.ndarray, float]:
    """Positions along the dim, with one more at each end, and how far apart observations may be."""
    if np.asarray(limit).dtype.kind in "iu" and not np.ndim(limit) and limit >= 0:
        return np.arange(array.sizes[dim] + 2.0), int(limit) + 1
    try:
        if not isinstance(limit, str | datetime.timedelta | np.timedelta64):
            raise ValueError(limit)
        seconds = duration(limit).total_seconds()
    except ValueError:
        raise XtcError(
            f'max_gap={limit!r} is not valid. Give a number of steps, or a duration such as "6h".'
        ) from None
    index = with_dates(array.coords.to_dataset()).indexes.get(dim)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index is not None and (dates := as_dates(index, is_expected=True)) is not None:
        index = dates
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        raise XtcError(f"max_gap={limit!r} needs dates along {dim!r}. Give a number of steps.")
    times = np.abs(np.asarray((index - index[0]).total_seconds()))
    return np.pad(times, 1, "reflect", reflect_type="odd"), seconds


def _too_long(
    observed: np.ndarray, starts: np.ndarray, ends: np.ndarray, axis: int, longest: float
) -> np.ndarray:
    """`starts` and `ends` are the positions before and after each cell."""

    def from_the_runs_edge(seen: np.ndarray, edges: np.ndarray) -> np.ndarray:
        is_first = np.roll(seen, 1, axis)
        np.moveaxis(is_first, axis, 0)[0] = True
        return np.maximum.accumulate(np.where(is_first, edges, -np.inf), axis)

    backward = from_the_runs_edge(np.flip(observed, axis), -np.flip(ends, axis))
    return ~observed & (-np.flip(backward, axis) - from_the_runs_edge(observed, starts) > longest)
