"""The slice or series that a plot shows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.labels.dates import time_axes, with_dates


def chosen_part(
    array: xr.DataArray, labels: Mapping[Any, Any], positions: Mapping[Any, int]
) -> tuple[xr.DataArray, Hashable, list[str]]:
    """Still lazy, with its dim of colours if it is a picture, and words for where it lies."""
    if unknown := [dim for dim in (*labels, *positions) if dim not in array.dims]:
        raise XtcError(f"there is no dim {unknown[0]!r}. Choose among {array.dims}.")
    array = array.assign_coords(with_dates(array.coords.to_dataset()).coords)
    chosen = {dim: _position(array, dim, label) for dim, label in labels.items()} | dict(positions)
    for dim, position in chosen.items():
        if not (
            isinstance(position, int | np.integer)
            and -array.sizes[dim] <= position < array.sizes[dim]
        ):
            raise XtcError(f"{dim} has no position {position!r}. Give 0 to {array.sizes[dim] - 1}.")
    left = [dim for dim in array.dims if dim not in chosen and array.sizes[dim] > 1]
    if not left:
        raise XtcError("that is a single cell. Leave one dim out for a series, or two for a map.")
    times = [array.dims[axis] for axis in time_axes(array)]
    is_picture = len(left) == 3 and array.dtype.kind == "u" and not set(left) & set(times)
    colours = next((dim for dim in left[::-1] if is_picture and array.sizes[dim] == 3), None)
    # A map's dims are the last that are not time, short ones such as bands apart.
    likeliest = sorted(left, key=lambda d: (d in times, array.sizes[d] < 5, -left.index(d)))
    shown = [dim for dim in likeliest if dim != colours][:2]
    chosen |= {d: n // 2 for d, n in array.sizes.items() if d not in (*chosen, *shown, colours)}
    part = array.isel(chosen).transpose(..., *(dim for dim in times if dim in shown))
    where = [f"{dim} = {_text(array, dim, chosen[dim])}" for dim in chosen if array.sizes[dim] > 1]
    return part, colours, where


def _position(array: xr.DataArray, dim: Hashable, label: Any) -> int:
    index, given = array.get_index(dim), label
    try:
        if isinstance(index, xr.CFTimeIndex):
            label = xr.date_range(label, periods=1, calendar=index.calendar, use_cftime=True)[0]
        elif index.dtype.kind in "Mm":
            label = (pd.Timestamp if index.dtype.kind == "M" else pd.Timedelta)(label)
        elif index.dtype.kind in "iuf":
            label = float(label)
        else:
            return list(map(str, index)).index(str(label))
        ends = (index.astype(float) if index.dtype.kind in "iu" else index).unique().sort_values()
        # Up to a step past either end, the nearest label is what was meant.
        if len(ends) > 1 and not ends[0] - (ends[1] - ends[0]) < label < ends[-1] + (
            ends[-1] - ends[-2]
        ):
            raise ValueError(label)
        return int(np.argmin(abs(index.to_numpy() - np.asarray(pd.Index([label])))))
    except (TypeError, ValueError):
        first, last = _text(array, dim, 0), _text(array, dim, -1)
        raise XtcError(
            f"{dim} has no label at or near {given!r}. Its labels go from {first} to {last}."
        ) from None


def _text(array: xr.DataArray, dim: Hashable, position: int) -> str:
    label = array.get_index(dim)[position]
    return (
        f"{label:g}"
        if isinstance(label, float | np.floating)
        else str(label).removesuffix(" 00:00:00")
    )
