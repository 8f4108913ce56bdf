"""A variable put together again, with its fill, mask, alphabet and report."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, encoding, gaps
from xtc.labels.finishing import Finisher
from xtc.labels.limits import Limits
from xtc.labels.marks import RANGE_KEYS
from xtc.labels.report import ATTRIBUTE, Report
from xtc.labels.variable import GappyVariable

COMPANIONS = ("lower", "upper", "confidence")
NOT_FOR_SAMPLES = (ATTRIBUTE, "actual_range", "standard_name", "original_name")


def assemble(
    variable: GappyVariable, arrays: Mapping[str, Any], report: Report, finisher: Finisher
) -> tuple[xr.DataArray, dict[str, xr.Variable]]:
    """The filled variable and its companions, from what `Finisher.arrays` gives."""
    array, marks, limits = variable.array, variable.marks, finisher.limits
    result = array.copy(deep=False, data=arrays["filled"])
    if ATTRIBUTE in array.attrs:  # an earlier fill's bounds no longer hold
        result = result.drop_vars(companion_names(array.name), errors="ignore")
    observed = arrays.get("observed", variable.observed)
    result.coords[gaps.mask_name(array.name)] = array.dims, observed
    # In packed units it would be wrong for whoever decodes the result.
    if variable.alphabet and not array.attrs.keys() & {"scale_factor", "add_offset"}:
        result.attrs.pop("alphabet_ordered", None)
        result.attrs.update(alphabets.to_attrs(variable.alphabet))
    result.attrs[ATTRIBUTE] = json.dumps(report.to_dict())
    result.encoding = encoding.portable(array.encoding)
    is_marked_by_name = limits.dtype.kind != "f" and finisher.blank is not None and not marks.fills
    if variable.storage and limits.dtype.kind == "f":
        _keep_packing_if_safe(result, variable, limits, bool(report.left_empty))
    elif report.left_empty and is_marked_by_name:
        result.attrs["_FillValue"] = result.dtype.type(finisher.blank)
    result.encoding[encoding.ZARR] = encoding.zarr_storage(array.encoding)
    if "actual_range" in result.attrs:
        _update_range(result, variable, report)
    shared = {key: result.attrs[key] for key in ("units", "grid_mapping") if key in result.attrs}
    companions = {}
    for role in (role for role in COMPANIONS if role in arrays):
        attrs = {"long_name": "chance that the class is right"}
        if role != "confidence":
            attrs = {"long_name": f"{role} bound of the {report.interval:.0%} interval", **shared}
        name = gaps.companion_name(array.name, role)
        companions[name] = xr.Variable(array.dims, arrays[role], attrs)
    if "samples" in arrays:
        companions[gaps.companion_name(array.name, "samples")] = _samples(result, arrays["samples"])
    return result, companions


def _samples(result: xr.DataArray, data: Any) -> xr.Variable:
    """Stored and marked just as the fill is."""
    attrs = {key: item for key, item in result.attrs.items() if key not in NOT_FOR_SAMPLES}
    attrs["long_name"] = f"plausible fills of {attrs.get('long_name', result.name or 'the array')}"
    dims = gaps.SAMPLE_DIM, *result.dims
    return xr.Variable(dims, data, attrs, encoding.portable(result.encoding))


def _update_range(result: xr.DataArray, variable: GappyVariable, report: Report) -> None:
    """CF gives it unpacked. A deferred result would have to be fitted to know it."""
    before = np.asarray(result.attrs.pop("actual_range"))
    if report.stop_reason == "deferred":
        return
    values = result.data
    is_data = blocks.like(variable.observed | variable.wanted, values)
    low, high = dask.compute(
        np.where(is_data, values, np.inf).min(), np.where(is_data, values, -np.inf).max()
    )
    scale, offset = result.attrs.get("scale_factor", 1), result.attrs.get("add_offset", 0)
    found = np.sort(np.array([low, high]) * scale + offset)
    is_exact = before.dtype.kind == "f" or (before.dtype.kind in "iu" and not (found % 1).any())
    result.attrs["actual_range"] = found.astype(before.dtype) if is_exact else found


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


def companion_names(name: Hashable) -> list[str]:
    """What `interval` may add beside a variable."""
    return [gaps.companion_name(name, role) for role in COMPANIONS]


def added_beside(dataset: xr.Dataset, name: Hashable) -> list[str]:
    """The bounds, confidence and samples that a Dataset has from a variable's completion."""
    if ATTRIBUTE not in dataset[name].attrs:
        return []
    samples, found = gaps.companion_name(name, "samples"), dataset.variables
    has_samples = samples in found and gaps.SAMPLE_DIM in found[samples].dims
    return [each for each in (*companion_names(name), *[samples] * has_samples) if each in found]
