"""Which of a Dataset's variables to complete, and which serve as masks."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from xtc.errors import XtcError, about, describe, warn
from xtc.labels import kinds
from xtc.labels.gaps import SAMPLE_DIM, companion_name, mask_name, name_in, named_mask
from xtc.labels.report import ATTRIBUTE
from xtc.labels.result import added_beside, companion_names
from xtc.labels.rules import GapRules
from xtc.labels.variable import check_kind

Rules = TypeVar("Rules", bound=GapRules)

# CF attributes that name variables which describe the grid, and are no data.
REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures")


def with_masks_from(dataset: xr.Dataset, rules: Rules) -> Rules:
    """The same rules, with the variables that they name in place of the names."""
    mask, domain = (named_mask(getattr(rules, role), dataset, role) for role in ("mask", "domain"))
    return replace(rules, mask=mask, domain=domain)


def rules_for(dataset: xr.Dataset, name: Hashable, rules: Rules) -> Rules:
    """A mask says which measurements to distrust, and the flags that it reads are not those."""
    if name not in kinds.ancillary(dataset):
        return rules
    return replace(rules, mask=None, is_flag=kinds.holds_codes(dataset[name]))


def named(dataset: xr.Dataset, variables: Any) -> list[Hashable]:
    is_one = isinstance(variables, str) or not isinstance(variables, Iterable)
    names = [variables] if is_one else list(dict.fromkeys(variables))
    if unknown := [name for name in names if name not in dataset.data_vars]:
        choices = ", ".join(map(repr, dataset.data_vars))
        raise XtcError(f"There is no data variable {unknown[0]!r}. Choose from {choices}.")
    return names


def candidates(dataset: xr.Dataset, rules: GapRules, quietly: bool = False) -> list[Hashable]:
    """The variables of a kind that can be completed. If there is none, the error says why."""
    refused: dict[Hashable, XtcError] = {}
    for name, array in dataset.data_vars.items():
        try:
            check_kind(array)
        except XtcError as error:
            refused[name] = error
    if not dataset.data_vars:
        raise XtcError("The dataset has no data variables. Open the group that holds the data.")
    added = {each for name in dataset.data_vars for each in added_beside(dataset, name)}
    masks = {name_in(rules.mask, "mask"), name_in(rules.domain, "domain")}
    # A mask that is named describes the variables that have its dims, and no others.
    spanned = {dim for name in masks if name in dataset.variables for dim in dataset[name].dims}
    passed: set[Any] = {*masks, *added, *kinds.ancillary(dataset)}
    passed.update(name for name, array in dataset.items() if not spanned <= set(array.dims))
    for variable in dataset.variables.values():
        notes = variable.attrs | variable.encoding
        passed.update(word for key in REFERENCES for word in str(notes.get(key, "")).split())
    names = [name for name in dataset.data_vars if name not in refused and name not in passed]
    if any(dataset[name].ndim > 1 for name in names):  # beside which a series is mostly a label
        series = XtcError("it has only one dimension. Name it with variables= (--var) to fill it.")
        refused |= {name: series for name in names if dataset[name].ndim == 1}
        names = [name for name in names if name not in refused]
    for name, reason in refused.items():
        if not names:
            with about(name):
                raise reason
        is_numeric = dataset[name].ndim and dataset[name].dtype.kind in "fc"
        if is_numeric and not quietly and dataset[name].isnull().any():
            warn(f"The gaps in {describe(name)} are left as they are: {reason}")
    return names


def completed_variable(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A result, with its bounds or confidence, and its first sample, as coordinates."""
    names = [each for each, array in dataset.data_vars.items() if ATTRIBUTE in array.attrs]
    # A format that holds one array, or only values, has no place for a report.
    names = names or [each for each in dataset.data_vars if mask_name(each) in dataset.coords]
    names = named(dataset, name) if name is not None else names or list(dataset.data_vars)
    if len(names) != 1:
        raise XtcError(f"Choose one of {', '.join(map(repr, names))} with variable= (--var).")
    added = [companion for companion in companion_names(names[0]) if companion in dataset]
    array, samples = dataset.set_coords(added)[names[0]], companion_name(names[0], "samples")
    if samples in added_beside(dataset, names[0]):
        array = array.assign_coords({samples: dataset[samples].variable[{SAMPLE_DIM: 0}]})
    return array


def check_room_for_samples(dataset: xr.Dataset, names: Sequence[Hashable]) -> None:
    """The names that samples take must be free, once those of an earlier fill are dropped."""
    rest = dataset.drop_vars([each for name in names for each in added_beside(dataset, name)])
    for name in (SAMPLE_DIM, *(companion_name(name, "samples") for name in names)):
        if name in rest.variables or name in rest.dims:
            raise XtcError(
                f"samples need the name {name!r}, which the data has. Rename or drop it first."
            )
