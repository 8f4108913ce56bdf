"""What the image formats share: an alpha band marks gaps, and is opaque where they were filled."""

from typing import Any

import numpy as np
import xarray as xr

from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE, read_report

NAME = "image"


def as_dataset(array: xr.DataArray, has_alpha: bool, report: str | None) -> xr.Dataset:
    """The alpha band, if there is one, is the last."""
    if report:
        array = array.assign_attrs({ATTRIBUTE: report})
    if not has_alpha:
        return array.to_dataset(name=NAME)
    alpha, array = array.isel(band=-1, drop=True), array.isel(band=slice(-1))
    array = array.assign_coords({mask_name(NAME): alpha.variable > 0, "alpha": alpha.variable})
    return array.to_dataset(name=NAME)


def with_alpha(array: xr.DataArray, wanted: Any = True) -> xr.DataArray:
    """Undoes `as_dataset`. A pixel that was left empty stays transparent."""
    if "alpha" not in array.coords:
        return array
    alpha = array.alpha.variable
    if ATTRIBUTE in array.attrs:
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        is_filled = wanted if read_report(array.attrs).left_empty else True
        alpha = xr.where((alpha == 0) & is_filled, alpha.dtype.type(opaque), alpha)
    bands = xr.Variable.concat([array.variable, alpha.set_dims(array.dims)], "band")
    return xr.DataArray(bands, attrs=array.attrs)
