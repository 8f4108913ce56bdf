"""What holds the variables of a call: one DataArray, or the groups of a Dataset or a file.

A container says which variables to complete, and puts their results back in their places.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Protocol, TypeVar

import dask.array as da
import xarray as xr

from xtc.errors import about
from xtc.io.formats import Groups
from xtc.io.output import Output
from xtc.labels.choosing import (
    candidates,
    check_room_for_samples,
    named,
    rules_for,
    with_masks_from,
)
from xtc.labels.covariates import offered
from xtc.labels.encoding import KEPT, ZARR
from xtc.labels.gaps import UNNAMED, mask_name
from xtc.labels.geography import with_places
from xtc.labels.report import ATTRIBUTE, Reports, qualified, read_report
from xtc.labels.result import added_beside
from xtc.pipeline.options import Options

T_co = TypeVar("T_co", covariant=True)
Labelled = TypeVar("Labelled", xr.DataArray, xr.Variable)

Names = Hashable | Iterable[Hashable] | None
Key = tuple[str, Hashable]  # a variable's group, and its name
# The filled variable, and what `interval` and `samples` add.
Assembled = tuple[xr.DataArray, dict[str, xr.Variable]]


@dataclass(frozen=True)
class Selected:
    """A variable that may be completed."""

    key: Key
    array: xr.DataArray
    options: Options  # with any named mask looked up
    is_named: bool  # then it gets a mask and a report even if it has no gaps
    only_informs: bool = False  # the fit of the series that are named
    covariates: Mapping[str, xr.DataArray] = field(default_factory=dict)  # that are on offer
    own_mask: Any = None  # in place of the options', which the covariates keep

    @property
    def own_options(self) -> Options:
        return self.options if self.own_mask is None else replace(self.options, mask=self.own_mask)


class Container(Protocol[T_co]):
    @property
    def inputs(self) -> Sequence[xr.Dataset | xr.DataArray]:
        """All that an output must not overwrite."""

    @property
    def lazy_array(self) -> da.Array | None:
        """Any of its Dask arrays, which tells where the work will run."""

    def naming_errors(self) -> AbstractContextManager[None]: ...

    def variables(self, options: Options) -> list[Selected]: ...

    def merge(self, results: Mapping[Key, Assembled]) -> T_co:
        """The input with the results in it, in the input's chunks."""

    def write(self, results: Mapping[Key, Assembled], output: Output) -> T_co:
        """The same, as the output has it."""

    def in_groups(self) -> "InGroups": ...

    def from_groups(self, groups: Groups) -> T_co:
        """What `in_groups` gave, as it was."""


@dataclass(frozen=True)
class OneArray:
    array: xr.DataArray

    @property
    def inputs(self) -> list[xr.DataArray]:
        return [self.array]

    @property
    def lazy_array(self) -> da.Array | None:
        return self.array.data if self.array.chunks else None

    def naming_errors(self) -> AbstractContextManager[None]:
        return about(self.array.name)

    def variables(self, options: Options) -> list[Selected]:
        offers = offered(self.array, self.array, options)
        return [Selected(("", self.array.name), self.array, options, True, covariates=offers)]

    @property
    def name_in_a_dataset(self) -> str:
        name = self.array.name
        return name if isinstance(name, str) and name not in self.array.coords else UNNAMED

    def in_groups(self) -> "InGroups":
        name = self.name_in_a_dataset
        return InGroups({"": self.array.to_dataset(name=name)}, {"": [name]})

    def merge(self, results: Mapping[Key, Assembled]) -> xr.DataArray:
        [(result, companions)] = results.values()
        return _chunked_like(self.array, result.assign_coords(companions))

    def write(self, results: Mapping[Key, Assembled], output: Output) -> xr.DataArray:
        [(result, companions)] = results.values()
        dataset = result.assign_coords(companions).to_dataset(name=self.name_in_a_dataset)
        return self.from_groups(output.write({"": dataset}))

    def from_groups(self, groups: Groups) -> xr.DataArray:
        array = groups[""][self.name_in_a_dataset]
        array.name = self.array.name
        return array


@dataclass(frozen=True)
class InGroups:
    """Only the groups in `chosen` are worked on. The others pass through."""

    groups: Groups
    chosen: Mapping[str, Names]  # for each group: its variables, or None for those that have gaps

    @property
    def inputs(self) -> list[xr.Dataset]:
        return list(self.groups.values())

    @property
    def lazy_array(self) -> da.Array | None:
        arrays = (array for group in self.inputs for array in group.data_vars.values())
        return next((array.data for array in arrays if array.chunks), None)

    def naming_errors(self) -> AbstractContextManager[None]:
        return nullcontext()

    def in_groups(self) -> "InGroups":
        return self

    def from_groups(self, groups: Groups) -> Groups:
        return groups

    def names(self, options: Options) -> list[Key]:
        """Of the variables that may be completed."""
        return [
            (path, name)
            for path, given in self.chosen.items()
            for group in [self.groups[path]]
            for name in (candidates(group, options) if given is None else named(group, given))
        ]

    def variables(self, options: Options) -> list[Selected]:
        keys = self.names(options)
        for path in self.chosen if options.samples else ():
            check_room_for_samples(self.groups[path], [n for group, n in keys if group == path])
        looked_up = {path: with_masks_from(self.groups[path], options) for path in self.chosen}
        found = []
        for path, name in (*keys, *self._company(keys, options)):
            dataset, is_asked = self.groups[path], (path, name) in keys
            own, is_named = rules_for(dataset, name, looked_up[path]), self.chosen[path] is not None
            array, offers = with_places(dataset, name), offered(dataset, dataset[name], options)
            found.append(
                Selected((path, name), array, own, is_named and is_asked, not is_asked, offers)
            )
        return found

    def _company(self, keys: Sequence[Key], options: Options) -> list[Key]:
        """The other series along the dim of any that is named."""
        lines = {(path, self.groups[path][name].dims) for path, name in keys if self.chosen[path]}
        return [
            (path, name)
            for path, dims in sorted(lines, key=str)
            if len(dims) == 1
            for name in candidates(self.groups[path], options, quietly=True)
            if self.groups[path][name].dims == dims and (path, name) not in keys
        ]

    def merge(self, results: Mapping[Key, Assembled]) -> Groups:
        rechunked = {}
        for (path, name), (array, companions) in results.items():
            model = self.groups[path][name]
            parts = {role: _chunked_like(model, part) for role, part in companions.items()}
            rechunked[path, name] = _chunked_like(model, array), parts
        return self.with_results(rechunked)

    def write(self, results: Mapping[Key, Assembled], output: Output) -> Groups:
        return output.write(self.with_results(results))

    def with_results(self, results: Mapping[Key, Assembled]) -> Groups:
        groups = {path: group.copy() for path, group in self.groups.items()}
        reports = {path: Reports() for path in groups}
        for path, name in results:  # an earlier fill's bounds and samples no longer hold
            groups[path] = groups[path].drop_vars(added_beside(groups[path], name))
        for (path, name), (array, companions) in results.items():
            groups[path] = dataset = groups[path].assign({name: array.variable, **companions})
            dataset.coords[mask_name(name)] = array.coords[mask_name(name)].variable
            reports[path][name] = read_report(array.attrs)
            dataset.attrs[ATTRIBUTE] = json.dumps(reports[path].to_dict())
        filled = [str(qualified(*key)) for key in results]
        for dataset in groups.values() if filled else ():
            if isinstance(history := dataset.attrs.get("history"), str):
                now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
                line = f"{now} xtc filled the gaps in {', '.join(filled)}"
                dataset.attrs["history"] = f"{history.rstrip()}\n{line}".lstrip()
        return groups


def _chunked_like(model: xr.DataArray, result: Labelled) -> Labelled:
    result = result.copy(deep=False)
    result.encoding = {k: item for k, item in result.encoding.items() if k not in (KEPT, ZARR)}
    if not model.chunks:
        return result.compute()
    chunks = dict(zip(model.dims, model.chunks, strict=True))
    return result if result.chunks == model.chunks else result.chunk(chunks)
