"""An input beside the store that was made from its earlier steps."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xtc.errors import XtcError
from xtc.io.storable import storable
from xtc.labels.dates import is_time, moments
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE
from xtc.labels.result import added_beside

ROUNDINGS = 4  # by which two floats may differ, and be the same


def as_stored(dataset: xr.Dataset) -> xr.Dataset:
    """With the names and the values that it would have if it were read from a store."""
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.decode_cf(storable(dataset))


def differing(given: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """Last digits may differ: with the processor that computed them, and if they are packed, with
    the float type that they are decoded in.
    """
    is_same = (given == stored) | (given.isnull() & stored.isnull())
    if given.dtype == stored.dtype and stored.dtype in (np.float32, np.float64):
        rounding = ROUNDINGS * np.finfo(stored.dtype).eps * np.minimum(abs(given), abs(stored))
        is_same = is_same | (abs(given - stored) <= rounding)
    if (step := stored.encoding.get("scale_factor")) is not None:
        is_same = is_same | (abs(given - stored) <= abs(step) / 20 + 2**-22 * abs(stored))
    return ~is_same


def refusal(difference: str) -> XtcError:
    return XtcError(
        f"the store cannot be updated, since {difference}. Check the input and the options, or "
        "fill it all anew with overwrite=True (--overwrite)."
    )


def text_of(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Growth:
    """How an input goes on from a store, along time."""

    dim: Hashable
    shared: int  # the input's first steps, which are the store's last
    new: int

    @classmethod
    def of(cls, given: xr.Dataset, stored: xr.Dataset) -> "Growth | None":
        """None if it has no dim of time. Raises if the variables or the labels do not match."""
        _check_variables(given, stored)
        times = [dim for dim in given.dims if is_time(given[dim])]
        changed = [dim for dim in times if not given[dim].variable.equals(stored[dim].variable)]
        dim = next(iter([*changed, *times]), None)
        for other in (other for other in given.dims if other != dim):
            _check_dim(given[other], stored[other], bool(times))
        if dim is None:
            return None
        shared = _shared_steps(given[dim], stored[dim])
        return cls(dim, shared, given.sizes[dim] - shared)


def _check_variables(given: xr.Dataset, stored: xr.Dataset) -> None:
    completed = [name for name, array in stored.items() if ATTRIBUTE in array.attrs]
    added = {each for name in completed for each in (mask_name(name), *added_beside(stored, name))}
    if strays := [name for name in given.variables if name not in stored.variables]:
        raise refusal(f"the input has the variable {strays[0]!r}, which the store lacks")
    if lost := [name for name in stored.variables if name not in {*given.variables, *added}]:
        raise refusal(f"the input lacks the store's variable {lost[0]!r}")
    for name, variable in given.variables.items():
        if variable.dims != stored[name].dims:
            raise refusal(
                f"{name!r} has the dims {variable.dims} in the input and {stored[name].dims} in "
                "the store"
            )


def _check_dim(given: xr.DataArray, stored: xr.DataArray, has_time: bool) -> None:
    if len(given) != len(stored):
        hint = "" if has_time else ", and no dim holds dates or is named time"
        raise refusal(
            f"{given.name!r} has length {len(given)} in the input and {len(stored)} in the "
            f"store{hint}"
        )
    if len(places := np.flatnonzero(differing(given.variable, stored.variable))):
        first, second = (text_of(each.to_index()[places[0]]) for each in (given, stored))
        raise refusal(f"{given.name!r} has the label {first} where the store has {second}")


def _shared_steps(given: xr.DataArray, stored: xr.DataArray) -> int:
    """Without labels, both count from the same first step."""
    own, theirs = given.to_index(), stored.to_index()
    last = text_of(theirs[-1])
    if not len(places := np.flatnonzero(own.astype(object) == theirs[-1])):
        span = f"{text_of(own[0])} to {text_of(own[-1])}"
        raise refusal(f"the input's {given.name}, {span}, lacks the store's last step, {last}")
    shared = int(places[-1]) + 1
    count = min(shared, len(theirs))
    pairs = own[shared - count : shared].astype(object), theirs[-count:].astype(object)
    if len(unlike := np.flatnonzero(pairs[0] != pairs[1])):
        first, second = (text_of(each[unlike[-1]]) for each in pairs)
        raise refusal(f"the input has the step {first} where the store has {second}")
    if shared > count:
        raise refusal(f"the input has steps before the store's first, {text_of(theirs[0])}")
    order = moments(given) if own.dtype.kind not in "iuf" else own.to_numpy()
    if order is not None and len(early := np.flatnonzero(order[shared:] < order[shared - 1])):
        raise refusal(f"the new step {text_of(own[shared + early[0]])} comes before {last}")
    return shared
