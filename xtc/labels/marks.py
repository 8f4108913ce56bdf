"""How a variable marks its gaps: fill values, a valid range, and sentinels that the user names."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xtc.engine.grid import Array
from xtc.labels.encoding import declared_fills, fill_values, integer_storage, nodata

RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
HUGE = 1e15  # a sentinel past this is typed with few digits, as 9.97e36 is


@dataclass(frozen=True)
class Marks:
    """In the units of the variable's own values."""

    fills: tuple[Any, ...]  # declared, and still in the data
    sentinels: tuple[tuple[float, float], ...]  # named by the user: each with how near counts
    low: float
    high: float
    slack: float  # how far decoding may have moved a value

    def observed(self, values: np.ndarray, allowed: Array | bool = True) -> np.ndarray:
        observed = allowed & (values == values)
        for fill in self.fills:
            observed &= values != fill
        for value, nearness in self.sentinels:
            observed &= ~((values >= value - nearness) & (values <= value + nearness))
        if (self.low, self.high) != (-math.inf, math.inf):
            observed &= (values >= self.low - self.slack) & (values <= self.high + self.slack)
        return observed


def marks_of(array: xr.DataArray, missing: tuple[float, ...] | None) -> Marks:
    storage = integer_storage(array)
    is_packed = bool(storage and array.dtype.kind == "f")
    sentinels = []
    packed_nodata = [float(v) for v in nodata(array) if v not in fill_values(array)]
    for value in (value for value in (*(missing or ()), *packed_nodata) if value == value):
        nearness = 0.0
        if storage and is_packed:  # a whole number is taken as the file stores it
            is_code = value.is_integer() and storage.low <= value <= storage.high
            value = storage.zero + storage.step * value if is_code else value
            nearness = abs(storage.step) / 2.5
        elif array.dtype.kind == "f" and not (value.is_integer() and abs(value) < 2**24):
            share = 1e-3 if abs(value) > HUGE else 2**-23
            nearness = share * abs(value) if math.isfinite(value) else 0.0
        sentinels.append((np.float64(value), nearness))
    slack = abs(storage.step) / 4 if storage and is_packed else 0.0
    return Marks(fill_values(array), tuple(sentinels), *valid_range(array), slack)


def valid_range(array: xr.DataArray) -> tuple[Any, Any]:
    """CF gives it in packed units, though some files give floats in the data's own."""
    ends = [np.ravel(array.attrs.get(key, ())) for key in RANGE_KEYS]
    whole, least, most = (end if end.dtype.kind in "iuf" else np.empty(0) for end in ends)
    storage, packing = integer_storage(array), array.encoding
    is_decoded = array.dtype.kind == "f"
    is_scaled = "scale_factor" in packing or "add_offset" in packing
    limits = [-math.inf, math.inf]
    for side, given in enumerate((whole[:1], whole[1:]) if len(whole) == 2 else (least, most)):
        if len(given) != 1 or np.isnan(given[0]):
            continue
        limit, is_integer = given[0].item(), given.dtype.kind != "f"
        is_unsigned = "_Unsigned" in packing | array.attrs and storage and storage.low >= 0
        if is_integer and is_unsigned and limit < 0:
            limit += 256 ** np.dtype(packing.get("dtype", array.dtype)).itemsize
        if is_decoded and is_scaled and (is_integer or not storage or abs(limit) > _reach(array)):
            scale = np.asarray(packing.get("scale_factor", 1)).item()
            side = 1 - side if scale < 0 else side
            limit = limit * scale + np.asarray(packing.get("add_offset", 0)).item()
        elif is_decoded and is_integer and given.itemsize < 8 and "dtype" not in packing:
            continue  # packed units, from a packing that arithmetic has since dropped
        elif not (is_decoded or is_integer) and "scale_factor" in array.attrs:
            scale = np.asarray(array.attrs["scale_factor"]).item()
            side = 1 - side if scale < 0 else side
            limit = (limit - np.asarray(array.attrs.get("add_offset", 0)).item()) / scale
        with np.errstate(over="ignore"):
            limits[side] = np.float64(array.dtype.type(limit) if is_decoded else limit)
    return (limits[0], limits[1]) if limits[0] <= limits[1] else (-math.inf, math.inf)


def _reach(array: xr.DataArray) -> float:
    """The largest size that a packed variable's values can have."""
    storage = integer_storage(array)
    assert storage
    return max(abs(storage.zero + storage.step * code) for code in (storage.low, storage.high))


def zeros_read_as_gaps(array: xr.DataArray) -> bool:
    """Zarr 2 gives every integer array the fill value 0 unless it is told otherwise."""
    encoding = array.encoding
    is_zarr_2 = "compressors" in encoding and "serializer" not in encoding
    is_integer = np.dtype(encoding.get("dtype", array.dtype)).kind in "iu"
    fills = [*declared_fills(encoding), *declared_fills(array.attrs)]
    return is_zarr_2 and is_integer and fills == [0]


def reinterpreted(array: xr.DataArray, missing: tuple[float, ...] | None) -> xr.DataArray:
    """Undecoded unsigned bytes as such, and Zarr 2's zeros as data if gaps have another mark."""
    if missing is not None and 0 not in missing and zeros_read_as_gaps(array):
        storage = integer_storage(array)
        assert storage
        array = array.copy(deep=False, data=array.fillna(storage.zero).data)
        array.attrs.pop("_FillValue", None)
        array.encoding.pop("_FillValue", None)
    if array.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true":
        array = array.copy(deep=False, data=array.data.astype(f"u{array.dtype.itemsize}"))
    return array
