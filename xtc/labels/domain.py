"""Telling land from cloud: places that are never observed, beyond what chance explains."""

import numpy as np
import xarray as xr
from scipy.special import pdtrc

TIME_NAMES = {"t", "time", "times", "date", "datetime", "day", "week", "month", "year"}


def time_axes(array: xr.DataArray) -> tuple[int, ...]:
    """The axes along which time runs, unless they are all there is."""
    axes = tuple(axis for axis, dim in enumerate(array.dims) if _is_time(array[dim]))
    return axes if len(axes) < array.ndim else ()


def _is_time(coordinate: xr.DataArray) -> bool:
    attrs = coordinate.attrs
    return (
        coordinate.dtype.kind in "Mm"
        or isinstance(coordinate.indexes.get(coordinate.name), xr.CFTimeIndex)
        or str(coordinate.name).lower() in TIME_NAMES
        or str(attrs.get("axis")) == "T"
        or str(attrs.get("standard_name")) == "time"
        or " since " in str(attrs.get("units"))
    )


def is_land(places: int, seen_places: int, seen_by_time: np.ndarray) -> bool:
    """Whether far more places were never seen than independent gaps would leave unseen."""
    never = places - seen_places
    if not never or not seen_places:
        return False
    # How many places could be seen at all? Those that were, plus those that chance hid every time.
    visible = float(places)
    for _ in range(200):
        always_hidden = float(np.prod(1 - seen_by_time / visible))
        visible = min(seen_places / (1 - always_hidden), places)
    by_chance = max(visible - seen_places, 0.0)
    return never > 5 * by_chance and pdtrc(never - 1, by_chance) < 1e-3
