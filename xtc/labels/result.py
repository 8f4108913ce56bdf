"""A variable put together again, with its fill, mask, alphabet and report."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, encoding, gaps
from xtc.labels.report import ATTRIBUTE, Report
from xtc.labels.survey import Grid
from xtc.labels.variable import GappyVariable


def assemble(variable: GappyVariable, fill: Any, report: Report, snap: bool) -> xr.DataArray:
    """`fill` broadcasts to the variable."""
    array = variable.array
    is_integer = array.dtype.kind != "f"
    dtype = np.result_type(array.dtype, np.float32) if is_integer and not snap else array.dtype
    grid = variable.symbols or (variable.storage if is_integer else None)
    data = blocks.map_blocks(
        _filled,
        variable.values,
        variable.observed,
        variable.wanted,
        blocks.like(fill, variable.values),
        dtype=dtype,
        to=dtype,
        grid=grid if snap else None,
        fills=encoding.fill_values(array),
    )
    result = array.copy(deep=False, data=data)
    if ATTRIBUTE in array.attrs:  # an earlier fill's bounds no longer hold
        result = result.drop_vars(companion_names(array.name), errors="ignore")
    result.coords[gaps.mask_name(array.name)] = array.dims, variable.observed
    if variable.alphabet:
        result.attrs.pop("alphabet_ordered", None)
        result.attrs.update(alphabets.to_attrs(variable.alphabet))
    result.attrs[ATTRIBUTE] = json.dumps(report.to_dict())
    result.encoding = encoding.portable(array.encoding)
    # Packing would round or wrap a fill that is not one of its integers.
    if variable.storage and dtype.kind == "f" and not (snap and variable.is_storable):
        result.encoding = encoding.unpacked(result.encoding)
    return result


def _filled(
    values: np.ndarray,
    observed: np.ndarray,
    wanted: np.ndarray,
    estimate: np.ndarray,
    to: np.dtype,
    grid: Grid | None,
    fills: tuple[Any, ...],
) -> np.ndarray:
    out = values.astype(to)
    target = wanted & ~observed
    fill = np.broadcast_to(estimate, out.shape)[target]
    out[target] = grid.nearest(fill) if grid else fill
    if (fills or to.kind == "f") and not wanted.all():
        out[~wanted & ~observed & (out == out)] = fills[0] if fills else np.nan
    return out


def companion_names(name: Hashable) -> list[str]:
    """What `interval` may add beside a variable."""
    return [gaps.companion_name(name, role) for role in ("lower", "upper", "confidence")]


def bounds(
    variable: GappyVariable, filled: xr.DataArray, half_width: Any, level: float
) -> dict[str, xr.Variable]:
    """Equal to the value on observed cells, and NaN where nothing was filled."""
    dtype = np.result_type(filled.dtype, np.float32)
    half_width = blocks.like(half_width, variable.values)
    attrs = {key: filled.attrs[key] for key in ("units",) if key in filled.attrs}
    found = {}
    for role, sign in (("lower", -1), ("upper", 1)):
        bound = filled.data + sign * half_width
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
