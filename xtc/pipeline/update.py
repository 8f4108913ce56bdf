"""Fills the time steps that a store lacks, in a window with its last ones, and appends them."""

import time
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xtc.errors import about, describe, warn
from xtc.io.appending import Appendix
from xtc.io.comparing import Growth, as_stored, differing, refusal, text_of
from xtc.io.formats import Groups, inheriting
from xtc.io.output import UPDATE, Output
from xtc.io.storable import safe_names
from xtc.labels.choosing import candidates, named
from xtc.labels.gaps import aligned
from xtc.labels.report import ATTRIBUTE, read_report
from xtc.labels.result import added_beside
from xtc.pipeline.appendix import appendix_of, updated_report
from xtc.pipeline.containers import InGroups, Names, Selected
from xtc.pipeline.drift import Fill, drifts
from xtc.pipeline.history import (
    History,
    check_same,
    context_steps,
    examined_as_given,
    is_of_a_panel,
)
from xtc.pipeline.options import Options
from xtc.system.cluster import active_client
from xtc.system.progress import Progress

APPENDED = "xtc_appended"  # in the encoding of each group that comes back: its count of new steps
LOADED_BYTES = 2**27  # a window up to this size is read once, and not by every stage


def update(
    data: InGroups, options: Options, output: Output, fill: Fill, progress: Progress
) -> Groups:
    """Nothing is written until every group has been checked and filled."""
    output.begin(UPDATE, data.lazy_array)
    stored = inheriting(output.stored())
    if strays := sorted(stored.keys() ^ data.groups.keys()):
        raise refusal(f"only one of the input and the store has the group {strays[0]!r}")
    progress.note("comparing the input with the store")
    windows = {path: Window.of(data, path, stored[path], options) for path in data.groups}
    appendices = {path: each.filled(fill, progress) for path, each in windows.items() if each.new}
    if appendices:
        progress.note("appending")
        output.append(appendices)
    result = output.opened(data.groups)
    for path, window in windows.items():
        result[path].encoding[APPENDED] = window.new
    return result


@dataclass(frozen=True)
class Window:
    """A group's new steps, after enough earlier ones to fill them from."""

    path: str
    given: xr.Dataset
    stored: xr.Dataset
    names: dict[Hashable, Hashable]  # in the store, for those that it could not hold
    dim: Hashable
    context: int
    new: int
    variables: list[Selected]

    @classmethod
    def of(cls, data: InGroups, path: str, stored: xr.Dataset, options: Options) -> "Window":
        """Raises if the input does not go on from the store."""
        whole, names = data.groups[path], safe_names(data.groups[path])
        whole = whole.drop_vars([each for name in whole for each in added_beside(whole, name)])
        growth = Growth.of(as_stored(whole), stored)
        if not growth:
            window = cls(path, whole, stored, names, None, 0, 0, [])
        else:
            dim = next((old for old, new in names.items() if new == growth.dim), growth.dim)
            context = _context(stored, growth)
            steps = slice(growth.shared - context, None)
            given = _loaded(whole.isel({dim: steps}), options, data)
            window = cls(path, given, stored, names, dim, context, growth.new, [])
            masks = {r: _cut(getattr(options, r), whole, dim, steps) for r in ("mask", "domain")}
            options = replace(options, **masks)
        options = replace(options, store=None, update=False)
        variables = window._selected(data.chosen.get(path, ()), options)
        window._check_the_others(variables)
        return replace(window, variables=[each for each in variables if window._grows(each)])

    def filled(self, fill: Fill, progress: Progress) -> Appendix:
        started, new = time.perf_counter(), {self.dim: slice(self.context, None)}
        results = fill(self.variables) if self.variables else {}
        progress.note("checking the stored choice")
        is_settled = results and all(each.options.method.name != "auto" for each in self.variables)
        found = drifts(self.variables, self.dim, self.context, fill) if is_settled else {}
        seconds = round(time.perf_counter() - started, 3)
        last, reports = text_of(self.given.get_index(self.dim)[-1]), {}
        if " since " in str(self.given[self.dim].attrs.get("units")):
            last = text_of(as_stored(self.given[[self.dim]]).get_index(self._name(self.dim))[-1])
        for (_, name), (result, _) in results.items():
            stored, drift = self.stored[self._name(name)], found.get((self.path, name))
            is_known = drift and ATTRIBUTE in stored.attrs
            warning = drift.warning(read_report(stored.attrs)) if drift and is_known else None
            if warning:
                warn(f"In {describe(name)}, {warning}")
            facts = {"steps": self.new, "context": self.context, "last": last, "seconds": seconds}
            facts["warnings"] = [warning] * bool(warning)
            reports[stored.name] = updated_report(result, stored, new, facts)
        merged = InGroups({self.path: self.given}, {}).with_results(results)[self.path]
        return appendix_of(merged.isel(new), self.stored, self._name(self.dim), reports)

    def _name(self, name: Hashable) -> Hashable:
        return self.names.get(name, name)

    def _grows(self, selected: Selected) -> bool:
        return self.dim in selected.array.dims

    def _recent(self, name: Hashable) -> xr.DataArray:
        array = self.stored[self._name(name)]
        return array.isel({self._name(self.dim): slice(-self.context, None)}, missing_dims="ignore")

    def _selected(self, asked: Names, options: Options) -> list[Selected]:
        """Those that the store has completed, and those that have gaps for the first time."""
        given = self.given
        done = [name for name in given if ATTRIBUTE in self.stored[self._name(name)].attrs]
        is_open = asked is None and self.dim is not None
        more = candidates(given, options, True) if is_open else named(given, asked or ())
        names = list(dict.fromkeys([*done, *more]))
        selected = InGroups({self.path: given}, {self.path: names}).variables(options)
        reports = {name: read_report(self.stored[self._name(name)].attrs) for name in done}
        panel = next((report for report in reports.values() if is_of_a_panel(report)), None)
        found = []
        for each in selected if names else ():
            with about(each.array.name):
                is_asked = not is_open and each.key[1] in more
                found += self._resumed(each, panel if each.array.ndim == 1 else None, is_asked)
        return found

    def _resumed(self, selected: Selected, panel: Any, is_asked: bool) -> list[Selected]:
        """Nothing if it is only to pass through."""
        array, recent = selected.array, self._recent(selected.key[1])
        if not array.chunks:
            recent = recent.compute()
        axis = array.dims.index(self.dim) if self._grows(selected) else 0
        history = History(
            recent, axis, self.stored.sizes.get(self._name(self.dim), 0) - self.context
        )
        variable = examined_as_given(selected)
        if not history.report and not variable.observed[history.place].all():
            if is_asked:
                raise refusal("it has this variable with its gaps")
            if not selected.only_informs and self.new and self._grows(selected):
                warn(f"The gaps in {describe(array.name)} are left as they are, as in the store.")
            return []
        history.check(variable)
        if not self._grows(selected):
            return [selected]
        is_filled = bool(history.report or variable.gaps) and not selected.only_informs
        if not (is_filled or panel):
            return []
        resumed = history.resumed(selected, variable, panel)
        return [replace(resumed, is_named=is_filled, only_informs=not is_filled)]

    def _check_the_others(self, checked: list[Selected]) -> None:
        given, done = as_stored(self.given), {self._name(each.key[1]) for each in checked}
        given = given.isel({self._name(self.dim): slice(self.context)}, missing_dims="ignore")
        for name in (name for name in given.variables if name not in {*done, *given.dims}):
            recent = self._recent(name)
            check_same(recent, differing(given[name].variable, recent.variable).data)


def _context(stored: xr.Dataset, growth: Growth) -> int:
    """As many steps as any variable needs, or as there are."""
    wanted = [1]
    for array in (array for array in stored.values() if growth.dim in array.dims):
        if ATTRIBUTE in array.attrs:
            wanted.append(context_steps(array, growth.dim, read_report(array.attrs)))
    if len(wanted) == 1:
        wanted += [
            context_steps(a, growth.dim, None) for a in stored.values() if growth.dim in a.dims
        ]
        wanted = [min(wanted[1:], default=1)]
    if (context := min(max(wanted), stored.sizes[growth.dim])) > growth.shared:
        first = text_of(stored.get_index(growth.dim)[-context])
        raise refusal(
            f"the input has only {growth.shared:,} of its steps, and the new ones are filled from "
            f"its last {context:,}, which start at {first}"
        )
    return context


def _loaded(window: xr.Dataset, options: Options, data: InGroups) -> xr.Dataset:
    is_small = window.nbytes <= min(LOADED_BYTES, (options.memory or 8 * LOADED_BYTES) // 8)
    return window.compute() if is_small and not active_client(data.lazy_array) else window


def _cut(mask: Any, whole: xr.Dataset, dim: Hashable, steps: slice) -> Any:
    """A mask or a domain that is given as an array, on those steps."""
    if mask is None or isinstance(mask, str):
        return mask
    if not isinstance(mask, xr.DataArray | xr.Variable):
        model = max(whole.values(), key=lambda array: array.ndim)
        mask = xr.Variable(model.dims, aligned(mask, model, "mask")).squeeze()
    return xr.DataArray(mask).isel({dim: steps}, missing_dims="ignore")
