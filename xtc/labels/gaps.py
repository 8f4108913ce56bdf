"""Which cells are observed, and masks lined up with the variable they describe."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.encoding import fill_values

# xarray's name for an unnamed array in a store
UNNAMED = "__xarray_dataarray_variable__"


def companion_name(name: Hashable, role: str) -> str:
    return role if name is None or name == UNNAMED else f"{name}_{role}"


def mask_name(name: Hashable) -> str:
    return companion_name(name, "observed")


def observed_cells(array: xr.DataArray, values: Any, mask: Any) -> Any:
    """True where `values`, the array's data, holds an observation."""
    if mask is None and mask_name(array.name) in array.coords:
        mask = array.coords[mask_name(array.name)]
    allowed = np.ones((1,) * array.ndim, bool) if mask is None else aligned(mask, array, "mask")
    allowed = blocks.like(allowed, values)
    return blocks.map_blocks(_observed, values, allowed, dtype=bool, fills=fill_values(array))


def _observed(values: np.ndarray, allowed: np.ndarray, fills: tuple[Any, ...]) -> np.ndarray:
    observed = allowed & (values == values)
    for fill in fills:
        observed &= values != fill
    return observed


def aligned(mask: Any, array: xr.DataArray, role: str) -> Any:
    """A boolean array with the variable's dims in their order, of length 1 where it has none."""
    if isinstance(mask, xr.DataArray | xr.Variable):
        data = _by_name(xr.DataArray(mask), array, role)
    else:
        data = _by_position(mask if hasattr(mask, "dask") else np.ma.filled(mask, 0), array, role)
    if data.dtype.kind == "b":
        return data
    if data.dtype.kind not in "iuf" or not ((data == 0) | (data == 1)).all():
        raise XtcError(
            f"the {role} holds values other than True and False (or 1 and 0). "
            f"Turn it into a condition, such as {role}=quality > 0."
        )
    return data != 0


def _by_name(mask: xr.DataArray, array: xr.DataArray, role: str) -> Any:
    for dim, length in mask.sizes.items():
        if dim not in array.dims:
            raise XtcError(
                f"the {role} has the dim {dim!r}, which is not among {array.dims}. "
                "Rename that dim or select along it."
            )
        if length != array.sizes[dim]:
            raise XtcError(
                f"the {role} does not align: {dim!r} has length {length} there and "
                f"{array.sizes[dim]} in the data. Put both on one grid, as reindex_like does."
            )
        if dim in mask.indexes and dim in array.indexes:
            own, wanted = mask.indexes[dim], array.indexes[dim]
            if own.equals(wanted):
                continue
            if not (own.is_unique and wanted.isin(own).all()):
                raise XtcError(
                    f"the {role} does not align: its {dim!r} labels differ from the data's. "
                    "Put both on one grid, as reindex_like or assign_coords does."
                )
            mask = mask.isel({dim: own.get_indexer(wanted)})
    return mask.variable.set_dims(array.dims).data


def _by_position(mask: Any, array: xr.DataArray, role: str) -> Any:
    shape = (1,) * (array.ndim - mask.ndim) + mask.shape
    fits = len(shape) == array.ndim and all(
        length in (1, full) for length, full in zip(shape, array.shape, strict=True)
    )
    if not fits:
        raise XtcError(
            f"the {role} does not align: its shape {mask.shape} does not broadcast to "
            f"{array.shape}. Give it that shape, or pass a DataArray to match dims by name."
        )
    return mask.reshape(shape)
