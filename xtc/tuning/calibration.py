"""How far to trust each filled cell, learnt from the errors on the hold-out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, lsq_linear

from xtc.engine.grid import Array
from xtc.labels import blocks
from xtc.methods.problem import Problem

LEAST_WIDENING = 0.1  # the power of the depth by which an interval grows, at the least
CELLS_FOR_LEVELS = 500
CELLS_FOR_A_SERIES = 15  # with which its own errors count as much as the usual ones
CELLS_PER_BIN = 30


@dataclass(frozen=True)
class Widths:
    """Half an interval's width, as a power of the depth times a smooth function of the fill.

    Each series of a panel, such as a station or a column, has a factor of its own too.
    """

    slopes: np.ndarray
    levels: tuple[float, float]  # the fills between which the fit is trusted
    factor: float
    by_series: np.ndarray | None = None
    axis: int | None = None  # of the series
    # It was fitted to data that is this many times as large, plus this much.
    units: tuple[float, float] = (1.0, 0.0)

    @classmethod
    def fit(
        cls,
        fills: np.ndarray,
        depths: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
        level: float,
        series: tuple[Any, int] | None,
        pieces: np.ndarray,
    ) -> "Widths":
        """Split conformal prediction: the factor is a quantile of the errors over the widths.

        `series` holds each cell's series, and their number. `pieces` numbers the hidden gaps.
        """
        levels = np.quantile(fills, (0.01, 0.99) if len(fills) >= CELLS_FOR_LEVELS else (0.5, 0.5))
        features = np.column_stack([np.ones(len(fills)), _features(fills, depths, levels)])
        ridge, lowest = np.diag([0.0, 3, 3, 3]), [-np.inf, LEAST_WIDENING, -np.inf, -np.inf]
        by_series = _series_factors(errors, *series, level) if series else None
        scaled = errors if by_series is None or not series else errors / by_series[series[0]]
        sizes = np.log(scaled + 0.3 * scaled.mean() + 1e-12)
        slopes = lsq_linear(np.vstack([features, ridge]), np.pad(sizes, (0, 4)), (lowest, np.inf)).x
        ratios = errors / cls(slopes[1:], tuple(levels), 1.0)(fills, depths)
        if series:
            by_series = _series_factors(ratios, *series, level)
            ratios /= by_series[series[0]]
        factor = _conformal_quantile(ratios, weights, pieces, level)
        return cls(slopes[1:], tuple(levels), factor, by_series)

    def __call__(self, fills: np.ndarray, depths: np.ndarray) -> np.ndarray:
        stretch, shift = self.units
        features = _features(fills * stretch + shift, depths, self.levels)
        return self.factor / stretch * np.exp(features @ self.slopes)

    def at(self, fills: Array, depths: Array, problem: Problem) -> Any:
        """For a whole tensor or a window, NumPy or Dask."""
        widths = blocks.map_blocks(self, fills, depths, dtype=float)
        if self.by_series is None or (axis := self.axis) is None:
            return widths
        own = self.by_series[problem.corner.get(axis, 0) :][: fills.shape[axis]]
        others = [other for other in range(fills.ndim) if other != axis]
        return widths * blocks.like(np.expand_dims(own, others), widths)


def _conformal_quantile(
    values: np.ndarray, weights: np.ndarray, pieces: np.ndarray, level: float
) -> float:
    """At level × (1 + 1/n). A piece's cells go together, so n is their effective number."""

    def quantile(share: float) -> float:
        return float(np.quantile(values, min(share, 1), weights=weights, method="inverted_cdf"))

    is_within = values <= quantile(level)
    excess = np.bincount(pieces, weights * (is_within - weights @ is_within))
    variance = float(excess @ excess)
    # With very few pieces, it stays halfway to the largest value.
    count = max(level * (1 - level) / max(variance, 1e-30), 2 / (1 - level))
    return quantile(level * (1 + 1 / min(count, len(values))))


def _series_factors(errors: np.ndarray, series: np.ndarray, count: int, level: float) -> np.ndarray:
    """Each one's quantile over the usual one, drawn toward 1 if it has few hidden cells."""
    order, sizes = np.lexsort((errors, series)), np.bincount(series, minlength=count)
    ranks = np.cumsum(sizes) - sizes + np.minimum((level * (sizes + 1)).astype(int), sizes - 1)
    floor = 0.01 * errors.mean() + 1e-12
    logs = np.log(errors[order][ranks.clip(0)] + floor)
    logs -= np.log(np.quantile(errors, level) + floor)
    return np.exp(logs * sizes / (sizes + CELLS_FOR_A_SERIES))


def _features(fills: np.ndarray, depths: np.ndarray, levels: tuple | np.ndarray) -> np.ndarray:
    level = np.clip(fills, *levels)
    return np.stack([np.log(np.maximum(depths, 1)), level, level**2], axis=-1)


@dataclass(frozen=True)
class Confidences:
    """The chance that a class is right, rising with its margin over the runner-up."""

    margins: np.ndarray
    chances: np.ndarray

    @classmethod
    def fit(cls, margins: np.ndarray, wrong: np.ndarray) -> "Confidences":
        bins = np.array_split(np.argsort(margins), min(max(len(margins) // CELLS_PER_BIN, 1), 200))
        right = isotonic_regression([1 - wrong[cells].mean() for cells in bins]).x
        # No hold-out can show that a class is certain.
        chances = np.minimum(right, 1 - 1 / (len(margins) + 2))
        return cls(np.array([margins[cells].mean() for cells in bins]), chances)

    def __call__(self, margins: np.ndarray) -> np.ndarray:
        return np.interp(margins, self.margins, self.chances)
