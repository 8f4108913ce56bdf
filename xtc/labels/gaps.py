"""Which cells are observed, and masks lined up with the variable they describe."""

import operator
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.engine.grid import Array
from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.encoding import fill_values
from xtc.labels.marks import Marks

# xarray's name for an unnamed array in a store
UNNAMED = "__xarray_dataarray_variable__"
SAMPLE_DIM = "sample"
DOMAINS = "auto", "all", "holes"
TESTS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
CONDITION = re.compile(
    rf"\s*(?P<negated>~)?\s*(?P<name>[^<>=!]+?)\s*"
    r"(&\s*(?P<bits>0[xX][\da-fA-F]+|0[bB][01]+|\d+)\s*)?"
    rf"((?P<test>{'|'.join(TESTS)})\s*(?P<number>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?))?\s*"
)


def companion_name(name: Hashable, role: str) -> str:
    return role if name is None or name == UNNAMED else f"{name}_{role}"


def mask_name(name: Hashable) -> str:
    return companion_name(name, "observed")


def allowed_cells(array: xr.DataArray, mask: Any) -> Any:
    """What the mask lets count as observed. It broadcasts to the array."""
    if mask is None and mask_name(array.name) in array.coords:
        mask = array.coords[mask_name(array.name)]
    if mask is None:
        return np.ones((1,) * array.ndim, bool)
    return aligned(named_mask(mask, array, "mask"), array, "mask")


def observed_cells(values: Array, allowed: Array, marks: Marks) -> Any:
    """True where `values` holds an observation."""
    return blocks.map_blocks(marks.observed, values, blocks.like(allowed, values), dtype=bool)


def name_in(given: Any, role: str) -> str | None:
    """The variable that a mask or domain refers to, if it is given by name."""
    if not isinstance(given, str) or (role == "domain" and given in DOMAINS):
        return None
    parts = CONDITION.fullmatch(given)
    return parts["name"] if parts else given


def named_mask(given: Any, holder: xr.DataArray | xr.Dataset, role: str) -> Any:
    """From "sea", "~land", "quality>=4" or "qa&8==0". What is not a name stays as it is."""
    if (name := name_in(given, role)) is None:
        return given
    choices = holder.variables if isinstance(holder, xr.Dataset) else holder.coords
    if name not in choices or not (parts := CONDITION.fullmatch(given)):
        hint = '"auto", "all", "holes", ' * (role == "domain")
        raise XtcError(
            f"{role}={given!r} names no variable. Give {hint}a boolean array, or one of "
            f"{', '.join(map(repr, choices)) or 'the variables of a Dataset'}."
        )
    source = holder[name].reset_coords(drop=True)
    if source.dtype.kind == "O":  # as a table's flags are
        numbers = pd.to_numeric(source.values.ravel(), errors="coerce").astype(float)
        source = (
            source if np.isnan(numbers).all() else source.copy(data=numbers.reshape(source.shape))
        )
    if source.dtype.kind not in "biuf":
        raise XtcError(f"{role}={given!r} names a variable that holds no numbers. Choose another.")
    is_known = source.notnull() & ~source.isin(list(fill_values(source))) if parts["bits"] else None
    if bits := parts["bits"]:
        number = int(bits) if bits.isdigit() else int(bits, 0)
        source = source.fillna(0).astype(np.int64).astype(np.uint64) & np.uint64(number % 2**64)
        mask = TESTS[parts["test"] or "!="](source, float(parts["number"] or 0)) & is_known
    elif parts["test"]:
        mask = TESTS[parts["test"]](source, float(parts["number"])) & source.notnull()
    elif ((mask := source.fillna(0)) == (mask != 0)).all():
        mask = mask != 0
    else:
        raise XtcError(
            f"{name!r} holds values other than 0 and 1. Give {role} a condition, such as "
            f'"{name}>0" or "{name}==1".'
        )
    return ~mask if parts["negated"] else mask


def aligned(mask: Any, array: xr.DataArray, role: str) -> Any:
    """A boolean array with the variable's dims in their order, of length 1 where it has none."""
    if isinstance(mask, xr.DataArray | xr.Variable):
        data = _by_name(xr.DataArray(mask), array, role)
    else:
        data = _by_position(mask if hasattr(mask, "dask") else np.ma.filled(mask, 0), array, role)
    if data.dtype.kind == "b":
        return data
    if data.dtype.kind not in "iuf" or not ((data == 0) | (data == 1)).all():
        raise XtcError(
            f"the {role} holds values other than True and False (or 1 and 0). "
            f"Turn it into a condition, such as {role}=quality > 0."
        )
    return data != 0


def _by_name(mask: xr.DataArray, array: xr.DataArray, role: str) -> Any:
    for dim, length in mask.sizes.items():
        if dim not in array.dims:
            raise XtcError(
                f"the {role} has the dim {dim!r}, which is not among {array.dims}. "
                "Rename that dim or select along it."
            )
        if length != array.sizes[dim]:
            raise XtcError(
                f"the {role} does not align: {dim!r} has length {length} there and "
                f"{array.sizes[dim]} in the data. Put both on one grid, as reindex_like does."
            )
        if dim in mask.indexes and dim in array.indexes:
            own, wanted = mask.indexes[dim], array.indexes[dim]
            if own.equals(wanted):
                continue
            if not (own.is_unique and wanted.isin(own).all()):
                raise XtcError(
                    f"the {role} does not align: its {dim!r} labels differ from the data's. "
                    "Put both on one grid, as reindex_like or assign_coords does."
                )
            mask = mask.isel({dim: own.get_indexer(wanted)})
    return mask.variable.set_dims(array.dims).data


def _by_position(mask: Any, array: xr.DataArray, role: str) -> Any:
    shape = (1,) * (array.ndim - mask.ndim) + mask.shape
    fits = len(shape) == array.ndim and all(
        length in (1, full) for length, full in zip(shape, array.shape, strict=True)
    )
    if not fits:
        raise XtcError(
            f"the {role} does not align: its shape {mask.shape} does not broadcast to "
            f"{array.shape}. Give it that shape, or pass a DataArray to match dims by name."
        )
    return mask.reshape(shape)
