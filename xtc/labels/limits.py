"""What a filled cell may hold: within its bounds, on its alphabet, and never a mark for a gap."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xtc.errors import XtcError
from xtc.labels.survey import Grid, Survey
from xtc.labels.variable import GappyVariable


def natural_bounds(survey: Survey) -> tuple[float, float]:
    """What is never negative stays so, and a share stays within 1 or 100."""
    if not survey.least >= 0:
        return -math.inf, math.inf
    return 0.0, next((top for top in (1.0, 100.0) if survey.most <= top), math.inf)


@dataclass(frozen=True)
class Limits:
    low: float
    high: float
    grid: Grid | None
    avoided: tuple[tuple[float, float], ...]  # each value, with how near is too near
    dtype: np.dtype

    @classmethod
    def of(cls, variable: GappyVariable, bounds: tuple[float, float], snap: bool) -> "Limits":
        marks, storage, dtype = variable.marks, variable.storage, variable.array.dtype
        low, high = (
            max(bounds[0], marks.low - marks.slack),
            min(bounds[1], marks.high + marks.slack),
        )
        if not variable.is_ordered and bounds != (-math.inf, math.inf):
            raise XtcError("bounds do not apply to classes, which have no order. Leave them out.")
        avoided = [*((float(fill), 0.0) for fill in marks.fills), *marks.sentinels]
        grid: Any = None
        symbols, survey = variable.symbols, variable.survey
        if storage and dtype.kind != "f":
            symbols = symbols or storage.around(survey.least, survey.most)
        if snap and symbols:
            if storage and variable.is_storable:
                codes = storage.zero + storage.step * np.array(storage.reserved, float)
                avoided += [(value, abs(storage.step) / 4) for value in codes]
            if grid := symbols.within(low, high, avoided):
                low, high = grid.nearest(np.array([-math.inf, math.inf]))
        else:
            low, high = max(bounds[0], marks.low), min(bounds[1], marks.high)
            symbols, dtype = None, dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)
        if low > high or (symbols and not grid):
            raise XtcError(
                f"no value that it may take lies between the bounds {bounds[0]:g} and "
                f"{bounds[1]:g}. Widen them, or check its valid range and alphabet."
            )
        return cls(low, high, grid, tuple(avoided), dtype)

    def applied(self, estimate: np.ndarray) -> np.ndarray:
        estimate = np.clip(estimate, self.low, self.high)
        fill = (self.grid.nearest(estimate) if self.grid else estimate).astype(self.dtype)
        for value, nearness in self.avoided:
            if (hits := (fill >= value - nearness) & (fill <= value + nearness)).any():
                is_up = ((estimate[hits] >= value) & (value < self.high)) | (value <= self.low)
                step = (
                    self.grid.step
                    if self.grid
                    else 2 * nearness + np.spacing(self.dtype.type(abs(value)))
                )
                fill[hits] = np.where(is_up, value + step, value - step)
        return fill
