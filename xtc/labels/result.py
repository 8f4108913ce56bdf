"""A variable put together again, with its fill, mask, alphabet and report."""

import json
from typing import Any

import numpy as np
import xarray as xr

from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, encoding, gaps
from xtc.labels.report import ATTRIBUTE, Report
from xtc.labels.survey import Grid, Survey
from xtc.labels.variable import GappyVariable


def assemble(variable: GappyVariable, estimate: Any, report: Report, snap: bool) -> xr.DataArray:
    """`estimate` is in standardised units, and broadcasts to the variable."""
    array = variable.array
    is_integer = array.dtype.kind != "f"
    dtype = np.result_type(array.dtype, np.float32) if is_integer and not snap else array.dtype
    grid = variable.symbols or (variable.storage if is_integer else None)
    data = blocks.map_blocks(
        _filled,
        variable.values,
        variable.observed,
        variable.wanted,
        blocks.like(estimate, variable.values),
        dtype=dtype,
        to=dtype,
        survey=variable.survey,
        grid=grid if snap else None,
        fills=encoding.fill_values(array),
    )
    result = array.copy(deep=False, data=data)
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
    survey: Survey,
    grid: Grid | None,
    fills: tuple[Any, ...],
) -> np.ndarray:
    out = values.astype(to)
    target = wanted & ~observed
    fill = np.broadcast_to(estimate, out.shape)[target].astype(np.float64)
    fill = fill * survey.spread + survey.mean if survey.least < survey.most else fill + survey.least
    out[target] = grid.nearest(fill) if grid else fill
    if (fills or to.kind == "f") and not wanted.all():
        out[~wanted & ~observed & (out == out)] = fills[0] if fills else np.nan
    return out
