"""Marks for gaps that a format implies and no attribute declares. Each could also be data."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtc.labels.encoding import declared_fills, integer_storage
from xtc.labels.survey import Survey
from xtc.system.backings import unwritten_share

# What the NetCDF library leaves in cells that were never written. Bytes use all their values.
NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
FAR = 0.02  # of the other values' range


@dataclass(frozen=True)
class Implied:
    code: float  # as it is stored
    value: float  # as it is read
    step: float  # between the values that can be stored
    origin: str

    @classmethod
    def of(cls, array: xr.DataArray) -> "Implied | None":
        encoding, storage = array.encoding, integer_storage(array)
        if declared_fills(array.attrs | encoding):
            return None
        dtype = np.dtype(encoding.get("dtype", array.dtype))
        code, origin = NETCDF_FILLS.get(dtype.str[1:]), "NetCDF's default fill value"
        stored = np.ravel(
            encoding.get("fill_value", np.nan) if "serializer" in encoding else np.nan
        )
        is_netcdf = "contiguous" in encoding or str(encoding.get("source")).endswith(".nc")
        is_set = stored.dtype.kind in "iuf" and np.isfinite(stored[0])
        if is_set and (stored[0] or unwritten_share(array.variable)):
            code, origin = stored[0], "the Zarr store's value for chunks that were never written"
        elif code is None or not is_netcdf:
            return None
        zero, step = (storage.zero, storage.step) if storage else (0.0, 0.0)
        return cls(float(code), zero + (step or 1.0) * float(code), abs(step), origin)

    @property
    def is_zarr(self) -> bool:
        return "Zarr" in self.origin

    def is_an_end_of(self, survey: Survey) -> bool:
        nearness = max(self.step / 2.5, 1e-6 * abs(self.value))
        return min(abs(survey.least - self.value), abs(survey.most - self.value)) <= nearness

    def is_far_from(self, others: Survey) -> bool:
        distance = max(others.least - self.value, self.value - others.most)
        if not self.code and others.least == others.most:  # a mask of two values
            return False
        # Zero is so common a value that it must stand well apart.
        least = (FAR if self.code else 0.5) * (others.most - others.least)
        return not others.observed or distance > max(least, 2.5 * self.step)

    def doubt(self, is_gap: bool) -> str:
        told = f"the value {self.code:.10g} is {self.origin}"
        if is_gap:
            return (
                f"{told}, and is taken for a gap. If it is data, pass missing=nan (--missing nan)."
            )
        return (
            f"{told}, but is like the other values and is kept as data. If it marks gaps, pass "
            f"missing={self.code:.10g} (--missing {self.code:.10g}), and if not, missing=nan."
        )
