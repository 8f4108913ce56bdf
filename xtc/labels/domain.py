"""Telling land from cloud: places that are never observed, beyond what chance explains."""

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


def is_land(never: int, once: int, twice: int) -> bool:
    """Whether far more places were never seen than chance explains.

    Some places are cloudier than others, so chance is judged from those that were barely seen, by
    Chao's estimator of unseen species.
    """
    by_chance = max(once * (once - 1) / (2 * (twice + 1)), once / 4)
    return never > 5 * by_chance and pdtrc(never - 1, by_chance) < 1e-3
