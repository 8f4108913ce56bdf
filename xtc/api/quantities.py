"""Pint's units, taken off for the fit and put back on the result."""

from collections.abc import Hashable
from typing import Any, TypeVar

import xarray as xr

from xtc.labels.gaps import companion_name

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Units = dict[Hashable, Any]


def is_quantity(data: Any) -> bool:
    return type(data).__module__.startswith("pint") and hasattr(data, "magnitude")


def without_units(data: Labelled) -> tuple[Labelled, Units]:
    """The plain data, with each unit as an attribute so that a store has it, and the units."""
    units = {n: each.data.units for n, each in _variables(data).items() if is_quantity(each._data)}
    if units:
        data = data.copy(deep=False)
    for name, unit in units.items():
        variable = _variables(data)[name]
        variable.data, variable.attrs = (
            variable.data.magnitude,
            {"units": str(unit)} | variable.attrs,
        )
    return data, units


def with_units(result: Labelled, units: Units) -> Labelled:
    variables = _variables(result)
    for name, unit in units.items():
        names: list[Any] = [companion_name(name, role) for role in ("lower", "upper", "samples")]
        for variable in (variables[each] for each in (name, *names) if each in variables):
            variable.data = unit._REGISTRY.Quantity(variable.data, unit)  # noqa: SLF001
            if variable.attrs.get("units") == str(unit):
                del variable.attrs["units"]
    return result


def _variables(data: xr.Dataset | xr.DataArray) -> dict[Hashable, xr.Variable]:
    if isinstance(data, xr.Dataset):
        return dict(data.variables)
    return {**data.coords.variables, data.name: data.variable}
