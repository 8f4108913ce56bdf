"""The other variables that may inform a fill, lined up with the one that is filled."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtc.engine.blocks.folding import fold
from xtc.engine.blocks.graph import Sliceable, broadcast_index
from xtc.engine.grid import Region
from xtc.errors import XtcError
from xtc.kernels.fingerprint import combined, fingerprint
from xtc.labels import blocks, gaps, kinds
from xtc.labels.choosing import REFERENCES
from xtc.labels.geography import role_of
from xtc.labels.marks import Marks, marks_of, reinterpreted
from xtc.labels.result import COMPANIONS
from xtc.labels.rules import GapRules
from xtc.labels.sorting import Order

MOST_TRIED = 40


def offered(
    holder: xr.Dataset | xr.DataArray, target: xr.DataArray, rules: GapRules
) -> dict[str, xr.DataArray]:
    """Those that `covariates` names, or for "auto" each measurement on some of the target's dims.

    The rules' masks are still names.
    """
    if rules.covariates is None:
        return {}
    names = holder.variables if isinstance(holder, xr.Dataset) else holder.coords
    is_wide = target.ndim == 1 and sum(e.dims == target.dims for e in names.values()) > MOST_TRIED
    if is_wide and rules.covariates == "auto":  # so many series are fitted as one panel
        return {}
    usable = {
        str(name): holder[name]
        for name in names
        if name != target.name and name not in holder.dims
        if (found := names[name]).dtype.kind in "biuf"
        if found.ndim and set(found.dims) <= set(target.dims)
    }
    if rules.covariates != "auto":
        return {name: usable[name] for name in rules.covariates if name in usable}
    passed = {gaps.name_in(rules.mask, "mask"), gaps.name_in(rules.domain, "domain")}
    passed |= set(map(str, kinds.ancillary(holder))) if isinstance(holder, xr.Dataset) else set()
    for name in names:
        notes = names[name].attrs | names[name].encoding
        passed.update(word for key in REFERENCES for word in str(notes.get(key, "")).split())
        passed.update(gaps.companion_name(name, role) for role in (*COMPANIONS, "observed"))
    passed.update(gaps.companion_name(target.name, role) for role in (*COMPANIONS, "observed"))
    kept = [name for name, array in usable.items() if name not in passed and not role_of(array)]
    return {name: usable[name] for name in kept[:MOST_TRIED]}


def check_named(rules: GapRules, offers: list[Mapping[str, Any]], targets: list[Hashable]) -> None:
    """Each covariate that is named must be of use to some variable, or be the only one filled."""
    for name in () if rules.covariates in (None, "auto") else rules.covariates:
        if not any(name in offer for offer in offers) and name not in map(str, targets):
            raise XtcError(
                f"covariates names {name!r}, which is no numeric variable on the dims of one that "
                "is filled. Check the name, and put it on their grid, as interp_like does."
            )


@dataclass(frozen=True)
class Covariate:
    """Read by slices, as float32 with NaN in its gaps. It has length 1 along the dims it lacks."""

    source: xr.Variable  # with the target's dims that it has, in their order
    present: tuple[bool, ...]  # for each of the target's dims
    allowed: np.ndarray
    marks: Marks
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = iter(self.source.shape)
        return tuple(next(lengths) if is_present else 1 for is_present in self.present)

    def __getitem__(self, region: Region) -> np.ndarray:
        own = tuple(part for part, has in zip(region, self.present, strict=True) if has)
        values = np.expand_dims(self.source[own].values, _absent(self.present))
        allowed = self.allowed[broadcast_index(self.allowed.shape, region)]
        return _with_nan(values, allowed, self.marks)


def _absent(present: tuple[bool, ...]) -> tuple[int, ...]:
    return tuple(axis for axis, is_present in enumerate(present) if not is_present)


def _with_nan(values: np.ndarray, allowed: np.ndarray, marks: Marks) -> np.ndarray:
    with np.errstate(over="ignore"):
        found = np.where(marks.observed(values, allowed), values, np.nan).astype(np.float32)
    return np.where(np.isinf(found), np.float32(np.nan), found)


def lined_up(
    array: xr.DataArray, rules: GapRules, dims: tuple[Hashable, ...], order: Order, is_lazy: bool
) -> Sliceable:
    """For a target that has those dims once it is sorted. Nothing is read."""
    mask = rules.mask if isinstance(rules.mask, xr.DataArray) else None
    if rules.mask is not None and mask is None and array.ndim == len(dims):
        mask = rules.mask
    if isinstance(mask, xr.DataArray) and not set(mask.dims) <= set(array.dims):
        mask = None
    array = reinterpreted(array, rules.missing)
    allowed = xr.Variable(array.dims, gaps.allowed_cells(array, mask))
    own, present = [dim for dim in dims if dim in array.dims], tuple(d in array.dims for d in dims)
    source, allowed = (
        each.isel({d: i for d, i in order.indices.items() if each.sizes.get(d, 1) > 1}).transpose(
            *own
        )
        for each in (array.variable, allowed)
    )
    marks, cells = marks_of(array, rules.missing), np.expand_dims(allowed.data, _absent(present))
    if not (is_lazy or source.chunks):
        return Covariate(source, present, np.asarray(cells), marks)
    values = da.expand_dims(
        source.data if source.chunks else source.chunk("auto").data, _absent(present)
    )
    return blocks.map_blocks(_with_nan, values, blocks.like(cells, values), dtype="f4", marks=marks)


def fingerprint_of(covariate: Sliceable) -> int:
    if not isinstance(covariate, da.Array):
        covariate = covariate[tuple(slice(0, length) for length in covariate.shape)]
    return fold(partial(_hashed, covariate.shape), combined, covariate)


def _hashed(shape: tuple[int, ...], region: Region, values: np.ndarray) -> int:
    return fingerprint(values, values == values, *blocks.positions(region, shape))
