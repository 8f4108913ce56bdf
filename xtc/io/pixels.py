"""What the image formats share: an alpha band marks gaps, and is opaque where they were filled."""

import numpy as np
import xarray as xr

from xtc.labels.encoding import KEPT
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE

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


def kept_pixels(array: xr.DataArray) -> xr.Variable | None:
    """False on the pixels that were left empty, if any were and no value marks them."""
    if KEPT not in array.encoding or array.dtype.kind == "f" or "_FillValue" in array.attrs:
        return None
    kept = array.encoding[KEPT]
    return kept.any("band") if "band" in kept.dims else kept


def with_alpha(array: xr.DataArray, adds_one: bool = False) -> xr.DataArray:
    """Undoes `as_dataset`. A pixel that was left empty is transparent."""
    kept = array.encoding.get(KEPT)
    opaque = array.dtype.type(np.iinfo(array.dtype).max if array.dtype.kind in "iu" else 1)
    if "alpha" in array.coords:
        alpha, is_filled = array.alpha.variable, True if kept is None else kept.any("band")
        if ATTRIBUTE in array.attrs:
            alpha = xr.where((alpha == 0) & is_filled, opaque, alpha)
    elif adds_one and (kept := kept_pixels(array)) is not None:
        alpha = kept * opaque
        array = array if "band" in array.dims else array.expand_dims("band", array.ndim)
    else:
        return array
    bands = xr.Variable.concat([array.variable, alpha.set_dims(array.dims)], "band")
    return xr.DataArray(bands, attrs=array.attrs)
