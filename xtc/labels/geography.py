"""What the coordinates say of places: which dims wrap, and where stations and mesh cells lie."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from xtc.errors import XtcError

NAMES = {
    "longitude": {"lon", "long", "longitude", "lons", "clon", "loncell", "nav_lon", "lng"},
    "latitude": {"lat", "latitude", "lats", "clat", "latcell", "nav_lat"},
    "projection_x_coordinate": {"x", "easting"},
    "projection_y_coordinate": {"y", "northing"},
}
DIRECTIONS = {"longitude": "e", "latitude": "n"}


def role_of(array: xr.DataArray) -> str | None:
    """The CF name of the horizontal coordinate that it is, if it is one."""
    units = str(array.attrs.get("units", "")).lower().replace("degrees", "degree").replace("_", "")
    for role, names in NAMES.items():
        is_named = str(array.name).lower() in names or array.attrs.get("standard_name") == role
        if is_named or units.startswith(f"degree{DIRECTIONS.get(role, '?')}"):
            return role if array.dtype.kind in "iuf" else None
    return None


def periodic_axes(array: xr.DataArray, given: Iterable[Hashable] | None) -> tuple[int, ...]:
    """Those named, or else the longitudes that go round the globe."""
    if given is None:
        return tuple(n for n, dim in enumerate(array.dims) if _is_a_circle(array[dim]))
    names = [str(dim) for dim in array.dims]
    return tuple(sorted({names.index(str(dim)) for dim in given if str(dim) in names}))


def check_periodic(arrays: Iterable[xr.DataArray], given: Iterable[Hashable] | None) -> None:
    dims = list(dict.fromkeys(str(dim) for array in arrays for dim in array.dims))
    if strays := [dim for dim in given or () if str(dim) not in dims]:
        raise XtcError(
            f"periodic names {strays[0]!r}, which is no dim. Choose from {', '.join(dims)}."
        )


def _is_a_circle(labels: xr.DataArray) -> bool:
    if labels.size < 8 or role_of(labels) != "longitude":
        return False
    steps = np.abs((np.diff(labels.values.astype(float)) + 180) % 360 - 180)
    return bool(abs(steps.sum() + np.median(steps) - 360) < np.median(steps) / 2)


def with_places(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable, with the places of its sites as coordinates even if the file has them as data."""
    array = dataset[name]
    others = (dataset[n] for n, each in dataset.data_vars.variables.items() if each.ndim == 1)
    places = [each for each in others if each.dims[0] in array.dims and role_of(each)]
    names = [each.name for each in places]
    return array if name in names else array.assign_coords({e.name: e.variable for e in places})


def sites_of(array: xr.DataArray) -> Mapping[int, np.ndarray]:
    """For a dim of stations or mesh cells: their places, as points on a plane or a sphere."""
    for axis, dim in enumerate(array.dims):
        found = {role_of(c): c for name, c in array.coords.items() if c.dims == (dim,) != (name,)}
        if "longitude" in found and "latitude" in found:
            is_radian = str(found["latitude"].attrs.get("units")).startswith("rad")
            lon, lat = (
                found[role].values.astype(float) * (1 if is_radian else np.pi / 180)
                for role in ("longitude", "latitude")
            )
            places = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        elif all(role in found for role in list(NAMES)[2:]):
            places = [found[role].values.astype(float) for role in list(NAMES)[2:]]
        else:
            continue
        if array.sizes[dim] > 3 and np.isfinite(places).all():
            return {axis: np.column_stack(places)}
    return {}
