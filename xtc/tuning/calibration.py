"""How far to trust each filled cell, learnt from the errors on the hold-out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, lsq_linear

from xtc.engine.grid import Array
from xtc.labels import blocks

LEAST_WIDENING = 0.1  # the power of the depth by which an interval grows, at the least
CELLS_FOR_LEVELS = 500
CELLS_PER_BIN = 30


@dataclass(frozen=True)
class Widths:
    """Half an interval's width, as a power of the depth times a smooth function of the fill."""

    slopes: np.ndarray
    levels: tuple[float, float]  # the fills between which the fit is trusted
    factor: float

    @classmethod
    def fit(
        cls,
        fills: np.ndarray,
        depths: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
        level: float,
    ) -> "Widths":
        """Split conformal prediction: the factor is a quantile of the errors over the widths."""
        levels = np.quantile(fills, (0.01, 0.99) if len(fills) >= CELLS_FOR_LEVELS else (0.5, 0.5))
        features = np.column_stack([np.ones(len(fills)), _features(fills, depths, levels)])
        sizes = np.log(errors + 0.3 * errors.mean() + 1e-12)
        ridge = np.diag([0.0, 3, 3, 3])
        lowest = [-np.inf, LEAST_WIDENING, -np.inf, -np.inf]
        slopes = lsq_linear(np.vstack([features, ridge]), np.pad(sizes, (0, 4)), (lowest, np.inf)).x
        unit = cls(slopes[1:], tuple(levels), 1.0)
        share = min(level * (1 + 1 / len(errors)), 1.0)
        factor = np.quantile(
            errors / unit(fills, depths), share, weights=weights, method="inverted_cdf"
        )
        return cls(slopes[1:], tuple(levels), float(factor))

    def __call__(self, fills: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return self.factor * np.exp(_features(fills, depths, self.levels) @ self.slopes)

    def at(self, fills: Array, depths: Array) -> Any:
        """As calling it, for large NumPy or Dask arrays."""
        return blocks.map_blocks(self, fills, depths, dtype=float)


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
