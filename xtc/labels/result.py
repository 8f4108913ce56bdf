"""A variable put together again, with its fill, mask, alphabet and report."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, encoding, gaps
from xtc.labels.limits import Limits
from xtc.labels.marks import RANGE_KEYS
from xtc.labels.report import ATTRIBUTE, Report
from xtc.labels.variable import GappyVariable


def assemble(variable: GappyVariable, fill: Any, report: Report, limits: Limits) -> xr.DataArray:
    """`fill` broadcasts to the variable."""
    array, marks, dtype = variable.array, variable.marks, limits.dtype
    named = [value for value, _ in marks.sentinels if _holds(dtype, value)]
    blank = next(iter([*marks.fills, *([np.nan] if dtype.kind == "f" else named)]), None)
    parts = variable.values, variable.observed, variable.wanted, blocks.like(fill, variable.values)
    data = blocks.map_blocks(_filled, *parts, dtype=dtype, limits=limits, blank=blank)
    if dtype == array.dtype != variable.given_dtype:
        data = data.astype(variable.given_dtype)
    result = array.copy(deep=False, data=data)
    if ATTRIBUTE in array.attrs:  # an earlier fill's bounds no longer hold
        result = result.drop_vars(companion_names(array.name), errors="ignore")
    result.coords[gaps.mask_name(array.name)] = array.dims, variable.observed
    # In packed units it would be wrong for whoever decodes the result.
    if variable.alphabet and not array.attrs.keys() & {"scale_factor", "add_offset"}:
        result.attrs.pop("alphabet_ordered", None)
        result.attrs.update(alphabets.to_attrs(variable.alphabet))
    result.attrs[ATTRIBUTE] = json.dumps(report.to_dict())
    result.encoding = encoding.portable(array.encoding)
    if variable.storage and dtype.kind == "f":
        _keep_packing_if_safe(result, variable, limits, bool(report.left_empty))
    elif report.left_empty and named and not marks.fills and dtype.kind != "f":
        result.attrs["_FillValue"] = result.dtype.type(blank)
    return result


def _holds(dtype: np.dtype, value: float) -> bool:
    is_integer = dtype.kind in "iu" and float(value).is_integer()
    return is_integer and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _keep_packing_if_safe(
    result: xr.DataArray, variable: GappyVariable, limits: Limits, has_nan: bool
) -> None:
    """Packing would round or wrap a fill that is not one of its integers, and NaN needs a code."""
    storage, survey = variable.storage, variable.survey
    assert storage
    if limits.grid and variable.is_storable:
        if not has_nan or storage.reserved:
            return
        used = min(limits.low, survey.least), max(limits.high, survey.most)
        if (code := storage.spare_code(*used)) is not None:
            result.encoding["_FillValue"] = np.array(code).astype(result.encoding["dtype"])[()]
            return
    if result.encoding.keys() & {"scale_factor", "add_offset"}:  # the valid range is unpacked too
        result.attrs = {key: item for key, item in result.attrs.items() if key not in RANGE_KEYS}
        ends = {"valid_min": variable.marks.low, "valid_max": variable.marks.high}
        result.attrs |= {key: float(end) for key, end in ends.items() if np.isfinite(end)}
    result.encoding = encoding.unpacked(result.encoding)


def _filled(
    values: np.ndarray,
    observed: np.ndarray,
    wanted: np.ndarray,
    estimate: np.ndarray,
    limits: Limits,
    blank: Any,
) -> np.ndarray:
    out = values.astype(limits.dtype)
    target = wanted & ~observed
    out[target] = limits.applied(np.broadcast_to(estimate, out.shape)[target])
    if blank is not None and not wanted.all():
        out[~wanted & ~observed & (out == out)] = blank
    return out


def companion_names(name: Hashable) -> list[str]:
    """What `interval` may add beside a variable."""
    return [gaps.companion_name(name, role) for role in ("lower", "upper", "confidence")]


def bounds(
    variable: GappyVariable, filled: xr.DataArray, half_width: Any, level: float, limits: Limits
) -> dict[str, xr.Variable]:
    """Equal to the value on observed cells, and NaN where nothing was filled."""
    dtype = np.result_type(filled.dtype, np.float32)
    half_width = blocks.like(half_width, variable.values)
    attrs = {key: filled.attrs[key] for key in ("units", "grid_mapping") if key in filled.attrs}
    found = {}
    for role, sign in (("lower", -1), ("upper", 1)):
        bound = (filled.data + sign * half_width).clip(limits.low, limits.high)
        if variable.symbols:
            bound = bound.clip(*variable.symbols.nearest(np.array([-np.inf, np.inf])))
        bound = (np.minimum if sign < 0 else np.maximum)(bound, filled.data)
        data = np.where(variable.observed, filled.data, np.where(variable.wanted, bound, np.nan))
        found[gaps.companion_name(filled.name, role)] = xr.Variable(
            filled.dims,
            data.astype(dtype),
            {"long_name": f"{role} bound of the {level:.0%} interval", **attrs},
        )
    return found


def confidence(variable: GappyVariable, chance: Any) -> dict[str, xr.Variable]:
    chance = np.where(variable.wanted, blocks.like(chance, variable.values), np.nan)
    data = np.where(variable.observed, 1, chance).astype(np.float32)
    attrs = {"long_name": "chance that the class is right"}
    name = gaps.companion_name(variable.array.name, "confidence")
    return {name: xr.Variable(variable.array.dims, data, attrs)}
