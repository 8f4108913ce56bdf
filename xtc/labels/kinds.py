"""Variables that are not plain measurements: quality flags, enumerations and directions."""

import math
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtc.labels.encoding import declared_fills

FLAG_NAME = re.compile(r"(?i)(^|[\W_])(qc|qa|qf|quality|[qms]?flags?|attributes)($|[\W_])")
FLAG_STANDARD_NAMES = "quality_flag", "status_flag"


def is_flag(array: xr.DataArray) -> bool:
    """Whether its values are codes that say how far to trust other values."""
    if "flag_masks" in array.attrs:
        return True
    if str(array.attrs.get("standard_name")).endswith(FLAG_STANDARD_NAMES):
        return True
    return "flag_values" in array.attrs and bool(FLAG_NAME.search(str(array.name)))


def ancillary(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that describe other variables, and are not filled unless they are named."""
    listed = (str(array.attrs.get("ancillary_variables", "")) for array in dataset.values())
    names: set[Hashable] = {name for names in listed for name in names.split()}
    return names | {name for name, array in dataset.items() if is_flag(array)}


def holds_codes(array: xr.DataArray) -> bool:
    """For an ancillary variable: whether it is a flag, and not an error estimate or the like."""
    notes = array.attrs | array.encoding
    is_whole = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "biu"
    is_named = bool(FLAG_NAME.search(str(array.name))) or "flag_values" in notes
    return is_flag(array) or is_named or (is_whole and "scale_factor" not in notes)


def enumeration(array: xr.DataArray) -> list[int]:
    """The members of a NetCDF enum, if it is stored as one."""
    notes = np.dtype(array.encoding.get("dtype", array.dtype)).metadata or {}
    fills = declared_fills(array.attrs | array.encoding)
    return [code for code in notes.get("enum", {}).values() if code not in fills]


def shortest_turn(differences: np.ndarray, period: float) -> np.ndarray:
    return (differences + period / 2) % period - period / 2


def period_of(array: xr.DataArray, circular: float | bool | None) -> float | None:
    """Of values that wrap. Left out, it is a turn for a CF direction."""
    if circular is not None:
        return float(circular) or None
    name, units = (str(array.attrs.get(key, "")).lower() for key in ("standard_name", "units"))
    if not re.search(r"_(from|to)_direction|^direction_of_|_azimuth_angle$", name):
        return None
    return 2 * math.pi if units.startswith("rad") else 360.0
