"""Wild observations at the edges of gaps, such as the cold rim of a cloud that a mask has missed.

A model would carry them far into the gap. A hold-out cannot show that, since its own gaps have
clean edges, so they are found by comparing the edges with the interior.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.ndimage import maximum_filter

from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.preparation.step import Applied, Step
from xtc.methods.problem import Problem

EDGE, REACH = 2, 3  # cells from a gap that are its edge, and those around a cell that judge it
FEWEST, MOST = 300, 20_000  # cells of the interior to compare with
RUN = 2**15  # cells whose neighbours are held at once
WILD = 2.0  # times the departure that one in a thousand of the interior's cells has
FENCE = 2.0  # interquartile ranges from the median, within which a cell is no outlier
MORE_OFTEN = 8  # at the edges than in the interior


@dataclass(frozen=True)
class CleanEdges(Step):
    """Leaves out cells at an edge that lie more than `limit` outside the range usual around them.

    The limit is in standard deviations. The result still holds those observations.
    """

    name: ClassVar[str] = "edges"

    limit: float

    @classmethod
    def needed(cls, data: np.ndarray, problem: Problem) -> "CleanEdges | None":
        """If the edges are wild far more often than the interior is."""
        axes = space_axes(problem, ordered_axes(problem))
        edges, rng = _edges(data, axes, problem), np.random.default_rng(0)
        groups = [np.flatnonzero(cells) for cells in (edges, (data == data) & ~edges)]
        if not axes or min(map(len, groups)) < FEWEST:
            return None
        (outer, spreads), (inner, _) = (
            _departures(data, axes, rng.permutation(cells)[:MOST]) for cells in groups
        )
        limit = float(f"{WILD * max(np.quantile(inner, 0.999), np.median(spreads)):.3g}")
        by_chance = len(outer) * (np.count_nonzero(inner > limit) + 0.5) / len(inner)
        is_wild = np.count_nonzero(outer > limit) > MORE_OFTEN * by_chance + 2
        return cls(limit) if limit and is_wild else None

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        axes, cleaned = space_axes(problem, ordered_axes(problem)), data.copy()
        cells = np.flatnonzero(_edges(data, axes, problem))
        cleaned.flat[cells[_departures(data, axes, cells)[0] > self.limit]] = np.nan
        return Applied(cleaned, problem, lambda x: x)


def _edges(data: np.ndarray, axes: list[int], problem: Problem) -> np.ndarray:
    gaps = np.isnan(data) & (True if problem.wanted is None else problem.wanted)
    size = [2 * EDGE + 1 if axis in axes else 1 for axis in range(data.ndim)]
    return maximum_filter(gaps, size) & (data == data)


def _departures(data: np.ndarray, axes: list[int], cells: np.ndarray) -> np.ndarray:
    """How far each cell is outside the fences of the observations around it, and their spread."""
    reach = [REACH * (axis in axes) for axis in range(data.ndim)]
    padded = np.pad(data, [(n, n) for n in reach], constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, [2 * n + 1 for n in reach])
    found = np.empty((2, len(cells)), np.float32)
    for first in range(0, len(cells), RUN):
        index = np.unravel_index(cells[first : first + RUN], data.shape)
        values = np.sort(around[index].reshape(len(index[0]), -1), axis=1)  # NaN sorts last
        ranks = np.multiply.outer(np.count_nonzero(values == values, axis=1), (0.25, 0.5, 0.75))
        low, middle, high = np.take_along_axis(values, ranks.astype(int), axis=1).T
        excess = np.abs(data[index] - middle) - FENCE * (high - low)
        found[:, first : first + RUN] = excess, high - low
    return found
