"""How a variable is stored: its fill values and its integer packing."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xtc.kernels.symbols import LONGEST_LISTED, Lattice, Symbols

FILL_KEYS = ("_FillValue", "missing_value")
PACKING_KEYS = ("scale_factor", "add_offset", "_Unsigned")
# What describes the values. The rest (chunks, codecs, source) describes one particular file.
VALUE_KEYS = ("dtype", *FILL_KEYS, *PACKING_KEYS, "units", "calendar", "grid_mapping", "bounds")
# Keys that a result's encoding has only on its way to a writer: a Variable that is False on the
# cells left empty, and the input's ZARR_KEYS.
KEPT, ZARR = "xtc_kept", "xtc_zarr"
ZARR_KEYS = ("chunks", "shards", "compressors", "filters", "serializer", "fill_value")


def zarr_storage(encoding: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """How a Zarr store held the variable, if one did."""
    if ZARR in encoding or "compressors" not in encoding:
        return encoding.get(ZARR, {})
    return {key: encoding[key] for key in (*ZARR_KEYS, "dtype") if key in encoding}


def declared_fills(source: dict[Hashable, Any]) -> list[Any]:
    found = (np.atleast_1d(source[key]) for key in FILL_KEYS if key in source)
    return [v for values in found if values.dtype.kind in "iuf" for v in values if not np.isnan(v)]


def nodata(array: xr.DataArray) -> list[Any]:
    """The mark that raster libraries declare, and that xarray does not decode."""
    try:
        values = np.ravel(array.attrs.get("nodata", ()))
        values = values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        return []
    if array.dtype.kind in "iu":
        ends = np.iinfo(array.dtype)
        values = values[(values % 1 == 0) & (ends.min <= values) & (values <= ends.max)]
    return [value for value in values if not np.isnan(value)]


def fill_values(array: xr.DataArray) -> tuple[Any, ...]:
    """Declared fill values that are still in the data, because it was not decoded."""
    values = declared_fills(array.attrs)
    if not array.encoding.keys() & {"scale_factor", "add_offset"}:  # or it is in packed units
        values += nodata(array)
    if array.dtype.kind == "f":  # a float64 attribute must still match float32 cells
        with np.errstate(over="ignore"):
            return tuple(np.array(values, array.dtype))
    if "_Unsigned" in array.attrs:  # whose fill value is stored signed, like its data
        values = list(np.array(values, np.int64).astype(array.dtype))
    # Decoding turns integers that have a fill value into floats, so these were not masked.
    return (*values, *declared_fills(array.encoding))


@dataclass(frozen=True)
class IntegerStorage:
    """Values are stored as the integers (value − zero) / step, from `low` to `high`."""

    zero: float
    step: float
    low: int
    high: int
    reserved: tuple[int, ...]  # fill values

    def around(self, least: float, most: float) -> Lattice:
        """For integers in memory: as far beyond a range as floats can tell them apart."""
        top = min(self.high, int(np.nextafter(self.high + 1.0, 0)))
        low, high = max(self.low, int(least) - 2**51), min(top, int(most) + 2**51)
        return Lattice(float(low), 1.0, high - low + 1)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        codes = np.clip(self._codes(values), float(self.low), float(self.high))
        return self.zero + self.step * codes

    def between(self, least: float, most: float) -> Symbols:
        """The storable values in a range."""
        first, last = sorted(int(code) for code in self._codes(np.array([least, most])))
        start = min(self.zero + self.step * first, self.zero + self.step * last)
        lattice = Lattice(start, abs(self.step), last - first + 1)
        taken = [(self.zero + self.step * code, abs(self.step) / 4) for code in self.reserved]
        return lattice.within(-np.inf, np.inf, taken) or lattice

    def spare_code(self, least: float, most: float) -> int | None:
        """One at an end of the storage that no value in a range uses."""
        first, last = sorted(self._codes(np.array([least, most])))
        return self.low if self.low < first else self.high if self.high > last else None

    def holds(self, symbols: Symbols) -> bool:
        if isinstance(symbols, Lattice) and symbols.size > LONGEST_LISTED:
            values = symbols.start + symbols.step * np.array([0.0, 1.0, symbols.size - 1])
        else:
            values = symbols.values
        on_grid = np.abs(self.nearest(values) - values).max() <= 1e-2 * abs(self.step)
        return bool(on_grid) and not np.isin(self._codes(values), self.reserved).any()

    def _codes(self, values: np.ndarray) -> np.ndarray:
        return np.rint((values.astype(np.float64) - self.zero) / self.step)


def integer_storage(array: xr.DataArray) -> IntegerStorage | None:
    """The integers that hold the variable, in memory or in the file it was decoded from."""
    dtype, zero, step, reserved = array.dtype, 0.0, 1.0, list(fill_values(array))
    if dtype.kind == "b":
        return IntegerStorage(zero, step, 0, 1, ())
    if dtype.kind == "f":
        encoding = array.encoding
        dtype, reserved = np.dtype(encoding.get("dtype", dtype)), declared_fills(encoding)
        if dtype.kind not in "iu":
            return None
        zero = np.asarray(encoding.get("add_offset", zero)).item()
        step = np.asarray(encoding.get("scale_factor", step)).item()
        if "_Unsigned" in encoding:
            kind = "u" if str(encoding["_Unsigned"]).lower() == "true" else "i"
            dtype = np.dtype(f"{kind}{dtype.itemsize}")
            reserved = list(np.array(reserved, np.int64).astype(dtype))
    low, high, taken = np.iinfo(dtype).min, np.iinfo(dtype).max, tuple(map(int, reserved))
    return IntegerStorage(zero, step, low + (low in taken), high - (high in taken), taken)


def portable(encoding: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """An encoding that any format can write."""
    kept: dict[Hashable, Any] = {key: encoding[key] for key in VALUE_KEYS if key in encoding}
    if kept.get("_FillValue") is not None and not _is_storable(
        kept["_FillValue"], kept.get("dtype")
    ):
        del kept["_FillValue"]
    if "missing_value" in kept:  # xarray writes one fill value, and refuses two that differ
        if (first := kept.get("_FillValue")) is None:
            first = np.ravel(kept["missing_value"])[0]
        kept["missing_value"] = kept["_FillValue"] = first
    return kept


def _is_storable(fill: Any, dtype: Any) -> bool:
    return np.dtype(dtype).kind not in "iu" or bool(np.isfinite(fill))


def unpacked(encoding: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """The encoding for values that their integer storage can no longer hold."""
    dropped = ("dtype", *FILL_KEYS, *PACKING_KEYS)
    return {key: value for key, value in encoding.items() if key not in dropped}
