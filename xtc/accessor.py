"""The `.dalrtc` accessor on DataArrays and Datasets."""

from typing import Unpack

import xarray as xr

from xtc.api import Names, complete, plan_dataset
from xtc.engine.planner import Plan
from xtc.errors import about
from xtc.labels.report import ATTRIBUTE, Report, Reports, read_report
from xtc.options import Keywords, Options
from xtc.planning import Plans, plan_for


@xr.register_dataarray_accessor("dalrtc")
class DataArrayAccessor:
    def __init__(self, array: xr.DataArray):
        self._array = array

    def complete(self, **keywords: Unpack[Keywords]) -> xr.DataArray:
        """Fill the gaps. The keywords are those of `xtc.complete`."""
        return complete(self._array, **keywords)

    def plan(self, **keywords: Unpack[Keywords]) -> Plan:
        """The memory, scratch disk and tiles that `complete` would use. Reads no data."""
        with about(self._array.name):
            return plan_for(self._array, Options.of(keywords))

    @property
    def report(self) -> Report:
        """What ran to make this result, and why it stopped."""
        return read_report(self._array.attrs)


@xr.register_dataset_accessor("dalrtc")
class DatasetAccessor:
    def __init__(self, dataset: xr.Dataset):
        self._dataset = dataset

    def complete(self, variables: Names = None, **keywords: Unpack[Keywords]) -> xr.Dataset:
        """Fill the gaps in each variable. The keywords are those of `xtc.complete`."""
        return complete(self._dataset, variables=variables, **keywords)

    def plan(self, variables: Names = None, **keywords: Unpack[Keywords]) -> Plans:
        """The plan of each variable that could be completed, by name."""
        return Plans(plan_dataset(self._dataset, variables, Options.of(keywords)))

    @property
    def report(self) -> Reports:
        """The report of each completed variable, by name."""
        arrays = self._dataset.data_vars.items()
        return Reports({name: read_report(a.attrs) for name, a in arrays if ATTRIBUTE in a.attrs})
