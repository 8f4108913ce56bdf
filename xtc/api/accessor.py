"""The `.dalrtc` accessor on DataArrays and Datasets.

`import xtc` imports this, so it imports the rest only on use, and `xtc --help` stays quick.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xtc.engine.planner import Plan
    from xtc.labels.report import Report, Reports
    from xtc.pipeline.containers import Names
    from xtc.pipeline.options import Keywords
    from xtc.pipeline.plan import Plans


@xr.register_dataarray_accessor("dalrtc")
class DataArrayAccessor:
    def __init__(self, array: xr.DataArray):
        self._array = array

    def complete(self, **keywords: Unpack[Keywords]) -> xr.DataArray:
        """Fill the gaps. The keywords are those of `xtc.complete`."""
        from xtc.api.completion import complete

        return complete(self._array, **keywords)

    def plan(self, **keywords: Unpack[Keywords]) -> Plan:
        """The memory, scratch disk and tiles that `complete` would use. Reads no data."""
        from xtc.errors import about
        from xtc.pipeline.options import Options
        from xtc.pipeline.plan import plan_for

        with about(self._array.name):
            return plan_for(self._array, Options.of(keywords))

    @property
    def report(self) -> Report:
        """What ran to make this result, and why it stopped."""
        from xtc.labels.report import read_report

        return read_report(self._array.attrs)

    def plot(self, *, isel: Mapping[Any, int] | None = None, **labels: Any) -> Figure:
        """Draw a slice or a series of a result: gappy, filled and uncertain, with its convergence.

        Choose it by labels, as in ``time="2020-06-01"``, or by positions with ``isel``. The nearest
        label counts. One dim left gives a series and two a map. Only that part is read.
        """
        from xtc.errors import optional

        return optional("xtc.view.plot", "plotting", "plot").draw(self._array, labels, isel or {})


@xr.register_dataset_accessor("dalrtc")
class DatasetAccessor:
    def __init__(self, dataset: xr.Dataset):
        self._dataset = dataset

    def complete(self, variables: Names = None, **keywords: Unpack[Keywords]) -> xr.Dataset:
        """Fill the gaps in each variable. The keywords are those of `xtc.complete`."""
        from xtc.api.completion import complete

        return complete(self._dataset, variables=variables, **keywords)

    def plan(self, variables: Names = None, **keywords: Unpack[Keywords]) -> Plans:
        """The plan of each variable that could be completed, by name."""
        from xtc.pipeline.containers import InGroups
        from xtc.pipeline.options import Options
        from xtc.pipeline.plan import plans_by_name

        return plans_by_name(InGroups({"": self._dataset}, {"": variables}), Options.of(keywords))

    @property
    def report(self) -> Reports:
        """The report of each completed variable, by name."""
        from xtc.labels.report import read_reports

        return read_reports({"": self._dataset})

    def plot(
        self, variable: Hashable = None, *, isel: Mapping[Any, int] | None = None, **labels: Any
    ) -> Figure:
        """As on a DataArray. `variable` is needed only if several were completed."""
        from xtc.labels.choosing import completed_variable

        return completed_variable(self._dataset, variable).dalrtc.plot(isel=isel, **labels)
