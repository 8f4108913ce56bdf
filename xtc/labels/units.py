"""An array whose slices are in different units, such as a table of Pa, K and kg/kg."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import dask
import numpy as np

from xtc.labels.order import MOST_CELLS_SORTED, steps_along
from xtc.labels.variable import GappyVariable

MOST_SLICES = 200
UNLIKE = 300  # the whole array's spread over a slice's, past which one scale cannot serve both


@dataclass(frozen=True)
class SliceUnits:
    """Both arrays broadcast to the variable."""

    dim: Hashable
    centres: np.ndarray
    scales: np.ndarray  # 0 for a slice with one value or none

    @classmethod
    def along(cls, variable: GappyVariable, axis: int) -> "SliceUnits":
        values, others = variable.with_nan(), set(range(variable.array.ndim)) - {axis}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty slices
            found = dask.compute(
                *(f(values, tuple(others), keepdims=True) for f in (np.nanmean, np.nanstd))
            )
        centres = np.nan_to_num(found[0], nan=variable.survey.centre)
        scales = np.nan_to_num(found[1])
        return cls(variable.array.dims[axis], centres, scales * (scales > 1e-12 * abs(centres)))

    @classmethod
    def if_unlike(cls, variable: GappyVariable) -> "SliceUnits | None":
        """Along a dim with no order, or the shorter one of a table."""
        array = variable.array
        if array.ndim < 2 or variable.alphabet:
            return None
        axes = [n for n, dim in enumerate(array.dims) if steps_along(array, dim) is None]
        if not axes and array.ndim == 2 and array.size <= MOST_CELLS_SORTED:
            axes = [int(np.argmin(array.shape))]
        for axis in (axis for axis in axes if 1 < array.shape[axis] <= MOST_SLICES):
            units = cls.along(variable, axis)
            if (units.scales[units.scales > 0] < variable.survey.scale / UNLIKE).any():
                return units
        return None
