"""What a store knows of a variable, and how that sets up the fill of its new steps."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xtc import methods
from xtc.io.comparing import as_stored, differing, refusal, text_of
from xtc.labels import alphabet as alphabets
from xtc.labels import blocks
from xtc.labels.dates import cycles_of
from xtc.labels.examination import examine
from xtc.labels.gaps import mask_name
from xtc.labels.marks import marks_of
from xtc.labels.order import steps_along
from xtc.labels.report import ATTRIBUTE, Report, read_report
from xtc.labels.variable import GappyVariable
from xtc.methods.composite import Auto
from xtc.pipeline.containers import Selected
from xtc.pipeline.options import Options

# The earlier steps that an update reads. They are bounded, and so is its time.
FEWEST_MAPS, MAPS, SIGHTINGS = 16, 32, 10  # of a cube: enough to see a usual place so often
ROWS, SERIES_CELLS = 1100, 20_000  # of a panel, in which each step says less
FEWEST_STEPS, CONTEXT_CELLS = 10, 700_000
CYCLES = {"fold": 8, "anomalies": 2.5}  # that each of those steps of preparation needs
CYCLES_OF_MAPS = CYCLES | {"fold": 4}
SELDOM = 0.1  # of the context: a place seen no more often takes its earlier fill for data


def context_steps(array: xr.DataArray, dim: Hashable, report: Report | None) -> int:
    cells, choice = array.size // array.sizes[dim], report and report.choice
    ordered = [d for d in array.dims if d != dim and steps_along(array, d) is not None]
    if len(ordered) > 1:
        wanted = [_maps(array, dim, report), *_cycles_in(choice, str(dim), CYCLES_OF_MAPS)]
    else:
        wanted = [ROWS, SERIES_CELLS // cells, *_cycles_in(choice, str(dim), CYCLES)]
    return max(min(max(wanted), CONTEXT_CELLS // cells), FEWEST_STEPS)


def _maps(array: xr.DataArray, dim: Hashable, report: Report | None) -> int:
    """A spectrum learns the calendar's cycle too, though the choice does not name it."""
    if not (report and report.choice):  # a search is yet to come
        return MAPS
    cycle = cycles_of(array).get(array.dims.index(dim), [0])[0]
    seen = report.observed / (report.observed + report.filled)
    wanted = max(FEWEST_MAPS, SIGHTINGS / seen, CYCLES["anomalies"] * cycle)
    return min(math.ceil(wanted), MAPS)


def _cycles_in(part: Any, dim: str, needs: Mapping[str, float]) -> Iterator[int]:
    if isinstance(part, dict) and part.get("name") in needs and part.get("dim") == dim:
        yield math.ceil(needs[part["name"]] * part["period"])
    elif isinstance(part, dict | list):
        for each in part.values() if isinstance(part, dict) else part:
            yield from _cycles_in(each, dim, needs)


@dataclass(frozen=True)
class History:
    """One variable's last steps in the store, which are the first of the window to be filled."""

    recent: xr.DataArray
    axis: int  # of time, if it has one
    start: int  # of those steps, in the store

    @property
    def report(self) -> Report | None:
        """None if it had no gaps until now, and only passed through."""
        return read_report(self.recent.attrs) if ATTRIBUTE in self.recent.attrs else None

    @property
    def place(self) -> tuple[slice, ...]:
        """Of those steps, in the window."""
        return tuple(slice(length) for length in self.recent.shape)

    def check(self, variable: GappyVariable) -> None:
        """Raises unless the window has the same observations there."""
        given = as_stored(variable.array[self.place].reset_coords(drop=True).to_dataset(name="v"))
        observed, values = variable.observed[self.place], self.recent.variable
        unlike = differing(xr.Variable(values.dims, given.v.data), values).data & observed
        if self.report:
            unlike = unlike | (self.recent[mask_name(self.recent.name)].data != observed)
        check_same(self.recent, unlike)

    def resumed(self, selected: Selected, variable: GappyVariable, company: Any) -> Selected:
        """With the stored choice, calibration and domain. `company` is a panel's report."""
        options, dim = _as_before(selected.options, self.report or company), variable.array.dims
        options = replace(options, origin={str(dim[self.axis]): self.start})
        if not self.report:
            return replace(selected, options=replace(options, calibration=None))
        values, observed = self.recent.data, variable.observed
        has_value = marks_of(self.recent, None).observed(values)
        if alphabets.is_auto(options.domain):  # the store's land, less any that has been seen since
            known = (each.any(axis=self.axis, keepdims=True) for each in (has_value, observed))
            options = replace(options, domain=np.logical_or(*dask.compute(*known)))
        array, mask = self._with_earlier_fills(variable, has_value, options)
        return replace(selected, array=array, options=options, own_mask=mask)

    def _with_earlier_fills(
        self, variable: GappyVariable, has_value: Any, options: Options
    ) -> tuple[Any, Any]:
        """Or a station that has been dead for longer than the context would lose its level."""
        array, observed, steps = variable.array, variable.observed, self.recent.shape[self.axis]
        shares = np.asarray(observed[self.place].mean(axis=self.axis, keepdims=True))
        others = [axis for axis in range(array.ndim) if axis != self.axis]
        is_early = np.expand_dims(np.arange(steps) < steps / 2, others)
        is_taken = has_value & (shares <= SELDOM) & is_early & ~observed[self.place]
        if not is_taken.any():
            return array, observed
        scale, offset = (array.attrs.get(*e) for e in (("scale_factor", 1), ("add_offset", 0)))
        earlier = np.nan_to_num((self.recent.data - offset) / scale)
        # And not the window's own alphabet, which may not reach that level.
        declared = alphabets.declared(options.alphabet, array.attrs)
        if grid := declared.symbols if declared else variable.storage:
            earlier = blocks.map_blocks(grid.nearest, earlier, dtype=float)
        later = [(0, n - shared) for n, shared in zip(array.shape, earlier.shape, strict=True)]
        is_taken, earlier = (blocks.like(np.pad(e, later), observed) for e in (is_taken, earlier))
        data = np.where(is_taken, earlier.astype(array.dtype), variable.values)
        return array.copy(deep=False, data=data), observed | is_taken


def examined_as_given(selected: Selected) -> GappyVariable:
    return examine(selected.array, replace(selected.options, domain="all", max_gap=None))


def check_same(stored: xr.DataArray, unlike: Any) -> None:
    if not (count := int(unlike.sum())):
        return
    index = np.unravel_index(int(unlike.argmax()), stored.shape)
    places = zip(stored.dims, index, strict=True)
    where = ", ".join(f"{dim} {text_of(stored.get_index(dim)[n])}" for dim, n in places)
    raise refusal(
        f"{stored.name!r} differs from the store's in {count:,} cell{'s' * (count > 1)}"
        + f", the first at {where}" * bool(where)
    )


def _as_before(options: Options, report: Report | None) -> Options:
    """What is asked for again must be what the store was made with."""
    if not report:
        return options
    for name in ("interval", "samples"):
        if getattr(options, name) not in (None, before := getattr(report, name)):
            raise refusal(f"it was made with {name}={before}, and not {getattr(options, name)}")
    options = replace(options, interval=report.interval, samples=report.samples)
    if not (choice := report.choice):  # nothing has had to be fitted yet
        return options
    asked = options.method.as_choice()
    if not isinstance(options.method, Auto) and not _is_part_of(asked, choice):
        raise refusal(f"it was made with the method {choice}, and not {asked}")
    # Series that were fitted one by one must not now be taken for a panel.
    covariates = options.covariates if is_of_a_panel(report) else ()
    method, calibration = methods.resolve(choice), report.calibration
    return replace(options, method=method, covariates=covariates, calibration=calibration)


def _is_part_of(asked: Mapping[str, Any], choice: Mapping[str, Any]) -> bool:
    return all(choice.get(key) == value for key, value in asked.items())


def is_of_a_panel(report: Report) -> bool:
    return bool(report.layout and "series" in report.layout)
