"""What an update adds to a group of the store: the new steps, and the attributes they change."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtc.io.appending import Appendix
from xtc.io.comparing import as_stored
from xtc.io.formats import own
from xtc.kernels.symbols import Lattice
from xtc.labels import alphabet as alphabets
from xtc.labels.encoding import KEPT
from xtc.labels.gaps import companion_name, mask_name
from xtc.labels.report import ATTRIBUTE, Report, Reports, read_report
from xtc.labels.result import added_beside


def appendix_of(
    steps: xr.Dataset, stored: xr.Dataset, dim: Hashable, reports: Mapping[Hashable, Report]
) -> Appendix:
    """`steps` are the new ones, completed. All names are the store's, and the reports are final."""
    steps, stored = as_stored(own(steps)), own(stored)
    along = {name: each for name, each in steps.variables.items() if dim in each.dims}
    added, attrs = {}, dict[str, Any]()
    for name, report in reports.items():
        attrs[str(name)] = _widened(stored[name], steps[name]) | {ATTRIBUTE: _json(report)}
        if ATTRIBUTE not in stored[name].attrs:
            for extra in (mask_name(name), *added_beside(steps, name)):
                if extra not in stored.variables:
                    added[extra] = _from_the_start(stored[name], along.pop(extra), extra, dim)
            listed = stored[name].encoding.get("coordinates", "").split()
            attrs[str(name)]["coordinates"] = " ".join(dict.fromkeys([*listed, mask_name(name)]))
    if reports:
        every = {n: read_report(a.attrs) for n, a in stored.items() if ATTRIBUTE in a.attrs}
        attrs[""] = {ATTRIBUTE: _json(Reports(every | dict(reports)))}
    return Appendix(stored, dim, xr.Dataset(along), xr.Dataset(added), attrs)


def _json(report: Report | Reports) -> str:
    return json.dumps(report.to_dict())


def updated_report(
    result: xr.DataArray, stored: xr.DataArray, new: Mapping[Hashable, slice], facts: dict[str, Any]
) -> Report:
    """The store's report with the new steps counted. `result` is the window's."""
    fit, mask = read_report(result.attrs), result[mask_name(result.name)][new]
    kept = result.encoding[KEPT][new] if KEPT in result.encoding else xr.ones_like(mask)
    observed, left_empty = int(mask.sum()), int((~kept).sum())
    filled = mask.size - observed - left_empty
    if ATTRIBUTE in stored.attrs:
        old = read_report(stored.attrs)
    else:
        old = replace(fit, observed=stored.size, filled=0, left_empty=0, warnings=[], choice=None)
    outdated = (old.update or {}).get("warnings", ())
    lasting = [warning for warning in old.warnings if warning not in outdated]
    fresh = [warning for warning in (*fit.warnings, *facts["warnings"]) if warning not in lasting]
    return replace(
        old if old.choice else fit,
        observed=old.observed + observed,
        filled=old.filled + filled,
        left_empty=old.left_empty + left_empty,
        left_because=old.left_because or fit.left_because * bool(left_empty),
        units=fit.units,
        calibration=old.calibration or fit.calibration,
        warnings=[*lasting, *fresh],
        update=facts | {"filled": filled, "warnings": fresh},
    )


def _from_the_start(stored: xr.DataArray, steps: xr.Variable, name: str, dim: Hashable) -> Any:
    """A companion of a variable that has had no gaps until now."""
    chunked = stored.variable.chunk()
    earlier = {mask_name(stored.name): chunked.notnull()}
    earlier[companion_name(stored.name, "confidence")] = xr.where(chunked.notnull(), 1, np.nan)
    sizes = {**steps.sizes, dim: stored.sizes[dim]}
    start = earlier.get(name, chunked).astype(steps.dtype).set_dims(sizes)
    data = da.concatenate([start.data, da.asarray(steps.data)], steps.dims.index(dim))
    chunks = (1,) * (steps.ndim - stored.ndim) + chunked.data.chunksize
    return xr.Variable(steps.dims, data.rechunk(chunks), steps.attrs, steps.encoding)


def _widened(stored: xr.DataArray, steps: xr.DataArray) -> dict[str, Any]:
    """The attributes that describe the range of the values."""
    found: dict[str, Any] = {}
    if "actual_range" in stored.attrs and steps.notnull().any():
        ends = [*np.ravel(stored.attrs["actual_range"]), float(steps.min()), float(steps.max())]
        found["actual_range"] = [float(min(ends)), float(max(ends))]
    if "alphabet" not in stored.attrs or "alphabet" not in steps.attrs:
        return found
    old, new = (alphabets.declared("auto", each.attrs) for each in (stored, steps))
    assert old
    assert new
    if isinstance(old.symbols, Lattice) or isinstance(new.symbols, Lattice):  # too long to list
        step = min(old.symbols.step, new.symbols.step)
        ends = [end for a in (old, new) for end in a.symbols.nearest(np.array([-np.inf, np.inf]))]
        both: Any = Lattice(min(ends), step, round((max(ends) - min(ends)) / step) + 1)
    else:
        is_fresh = ~np.isclose(old.symbols.nearest(new.values), new.values, 1e-9, 0)
        both = np.r_[old.values, new.values[is_fresh]]
    return found | alphabets.to_attrs(alphabets.Alphabet(both, old.ordered))
