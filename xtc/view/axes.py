"""Where a plot's cells go, and how its axes are labelled."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from xtc.errors import printable
from xtc.labels.geography import role_of

# Names and attributes are shown as they are, and never read as mathematics.
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 9}
MOST_TICKS = 12
WIDEST_STEP = 20  # degrees of longitude between neighbours, past which a grid holds a pole


def label_of(array: xr.DataArray) -> str:
    name = array.attrs.get("long_name", "value" if array.name is None else array.name)
    return printable(f"{name} [{array.attrs['units']}]" if array.attrs.get("units") else name)


def places_along(axis: Any, array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Where a dim's cells go along an axis, which is labelled here."""
    labels = array[dim].values
    axis.set_label_text(label_of(array[dim]))
    if labels.dtype.kind in "iufM":
        steps = np.diff(labels).astype(float)
        if (steps > 0).all() or (steps < 0).all():
            if labels.dtype.kind == "M":
                axis.set_major_locator(dates := AutoDateLocator())
                axis.set_major_formatter(ConciseDateFormatter(dates))
            elif labels.dtype.kind != "f":
                axis.set_major_locator(MaxNLocator("auto", integer=True))
            return labels
    ticks = np.arange(0, len(labels), len(labels) // MOST_TICKS + 1)
    texts = [printable(label).removesuffix(" 00:00:00") for label in array[dim].to_index()[ticks]]
    slant = {"rotation": 30, "ha": "right"} if axis.axis_name == "x" else {}
    axis.set_ticks(ticks, texts, **slant)
    return np.arange(len(labels))


def _coordinate(array: xr.DataArray, role: str) -> xr.DataArray | None:
    return next((c for c in array.coords.values() if c.ndim and role_of(c) == role), None)


def _latitude_of_a_grid(array: xr.DataArray) -> xr.DataArray | None:
    """And not that of stations, whose longitude lies along the same one dim."""
    latitude, longitude = (_coordinate(array, role) for role in ("latitude", "longitude"))
    if latitude is None or longitude is None or len({*latitude.dims, *longitude.dims}) < 2:
        return None
    return latitude


def _slope(coordinate: xr.DataArray, dim: Hashable) -> float:
    return float(coordinate.diff(dim).median().fillna(0)) if dim in coordinate.dims else 0.0


def north_first(array: xr.DataArray, dims: list[Hashable]) -> list[Hashable]:
    """A map's two dims, with the one that runs most nearly north as its rows."""
    if (latitude := _latitude_of_a_grid(array)) is None:
        return dims
    return sorted(dims, key=lambda dim: -abs(_slope(latitude, dim)))


def map_places(
    ax: Axes, array: xr.DataArray, rows: Hashable, columns: Hashable
) -> list[np.ndarray]:
    """The cells' x and y, with north up. A curvilinear grid goes by its degrees if it can."""
    latitude, longitude = _latitude_of_a_grid(array), _coordinate(array, "longitude")
    if latitude is not None and longitude is not None and latitude.ndim == longitude.ndim == 2:
        x, y = (each.transpose(rows, columns).values for each in (longitude, latitude))
        if np.isfinite(x).all() and (np.abs(y) <= 90).all():
            x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360)
            if max(np.abs(np.diff(x, axis=axis)).max() for axis in (0, 1)) < WIDEST_STEP:
                ax.set(xlabel=label_of(longitude), ylabel=label_of(latitude))
                rim = (np.r_[e[0], e[:, -1], e[-1, ::-1], e[::-1, 0]] for e in (x, y))
                ax.plot(*rim, color="0.3", linewidth=0.5)  # or a gap would look like the outside
                return [x, y]
    x, y = places_along(ax.xaxis, array, columns), places_along(ax.yaxis, array, rows)
    if latitude is not None and y.dtype.kind in "iuf":
        is_inverted = _slope(latitude, rows) * (float(y[-1]) - float(y[0])) < 0
    else:  # as a picture or a table is read
        is_inverted = rows not in array.coords or array[rows].dtype.kind in "OUT"
    ax.yaxis.set_inverted(is_inverted)
    if (rows, columns) == ("y", "x") and 0.3 < len(x) / len(y) < 3:
        ax.set_aspect("equal")
    return [x, y]
