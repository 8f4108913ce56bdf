"""What anyone would try first: a candidate like any other, and the yardstick for them all."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xtc.engine.loop import Outcome
from xtc.methods.base import Fitter, InMemory, finished
from xtc.methods.problem import Problem


@dataclass(frozen=True)
class Interpolation(InMemory):
    """Linear along a dim and level past its ends. With no dim, or no observation, the mean."""

    name: ClassVar[str] = "interpolation"

    along: Hashable = None

    def check(self, problem: Problem) -> None:
        if self.along is not None:
            problem.axis(self.along, "along")

    def run(self, fitter: Fitter) -> Outcome:
        data, problem = fitter.data, fitter.problem
        if self.along is None:
            return finished(np.nan_to_num(data), self.as_choice())
        axis = problem.axis(self.along, "along")
        return finished(interpolate(data, axis, problem.positions(axis)), self.as_choice())


def interpolate(data: np.ndarray, axis: int, positions: np.ndarray) -> np.ndarray:
    lines = np.moveaxis(data, axis, -1)
    length, positions = lines.shape[-1], positions.astype(np.float32)
    seen, indices = lines == lines, np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(seen, indices, -1), axis=-1)
    after = np.minimum.accumulate(np.where(seen, indices, length)[..., ::-1], axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    before, after = before.clip(0, length - 1), after.clip(0, length - 1)
    along = (positions - positions[before]) / np.maximum(positions[after] - positions[before], 1e-9)
    low, high = (np.take_along_axis(lines, index, axis=-1) for index in (before, after))
    filled = np.nan_to_num(low + along.clip(0, 1) * (high - low))
    return np.ascontiguousarray(np.moveaxis(filled, -1, axis))
