"""Which dims are time, and their labels as dates."""

import warnings

import xarray as xr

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


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Coordinates of "days since ..." decoded, where their calendar allows it."""
    for name, coordinate in list(dataset.coords.items()):
        if coordinate.dtype.kind in "iuf" and " since " in str(coordinate.attrs.get("units")):
            try:
                with warnings.catch_warnings(action="ignore"):
                    dates = xr.coders.CFDatetimeCoder().decode(coordinate.variable).load()
                dataset = dataset.assign_coords({name: dates})
            except (ImportError, OverflowError, ValueError):  # such as months, which have no length
                pass
    return dataset
