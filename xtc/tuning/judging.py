"""What a hold-out says of a fit: its error beside a baseline's, and how far to trust each cell."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtc.methods.problem import Problem
from xtc.tuning.calibration import Widths
from xtc.tuning.trial import Trial

MOST_SERIES, FEWEST_CELLS = 200, 10  # for each to have an error of its own
NO_BETTER = 0.99  # of the baseline's error


@dataclass(frozen=True)
class Errors:
    """Standardised RMSEs, or for classes the shares that are wrong."""

    metric: str
    error: float
    baseline: str
    baseline_error: float
    cells: int
    by_series: list[float | None] | None = None  # for a few series, None where none is hidden

    def at_least(self, detail: "Errors", coarse: "Errors", share: float) -> "Errors":
        """No less than the errors in the detail, with the coarse ones on a share of the cells."""

        def joint(name: str) -> float:
            own, fine, wide = (getattr(each, name) for each in (self, detail, coarse))
            if self.metric == "wrong":
                return max(own, fine + share * wide * (1 - fine))
            return max(own, math.sqrt(fine**2 + share * wide**2))

        return replace(self, error=joint("error"), baseline_error=joint("baseline_error"))


def snapped(problem: Problem, predictions: np.ndarray, snap: bool) -> np.ndarray:
    if not (snap and problem.symbols):
        return predictions
    return problem.symbols.rescaled(problem.centre, problem.scale).nearest(predictions)


def errors_of(trial: Trial, predictions: np.ndarray, snap: bool) -> Errors:
    name, simple = trial.baseline()
    predictions = snapped(trial.problem, predictions, snap)
    simple_error = trial.error(snapped(trial.problem, simple.predictions, snap))
    metric, cells = "wrong" if trial.codebook else "rmse", len(trial.weights)
    by_series = _by_series(trial, predictions)
    error = trial.error_in_gaps(predictions)
    simple_error *= error / (trial.error(predictions) or 1) or 1  # so that the two still compare
    return Errors(metric, error, name, simple_error, cells, by_series)


def _by_series(trial: Trial, predictions: np.ndarray) -> list[float | None] | None:
    axis, series = trial.problem.series_axis, trial.series
    if axis is None or series is None or (count := trial.problem.shape[axis]) > MOST_SERIES:
        return None
    squares = np.bincount(series, trial.weights * trial.mistakes(predictions) ** 2, count)
    shares, cells = np.bincount(series, trial.weights, count), np.bincount(series, None, count)
    parts = zip(squares.tolist(), shares.tolist(), cells.tolist(), strict=True)
    return [math.sqrt(s / share) if n >= FEWEST_CELLS and share else None for s, share, n in parts]


def judged(errors: Errors | None, problem: Problem) -> tuple[dict[str, Any] | None, list[str]]:
    """The report's `holdout`, in data units, and any warning that it calls for."""
    if not errors:
        return None, []
    error, simple_error = errors.error * problem.scale, errors.baseline_error * problem.scale
    holdout = vars(replace(errors, error=error, baseline_error=simple_error))
    if by_series := holdout.pop("by_series"):
        holdout["by_series"] = [each and float(f"{each * problem.scale:.4g}") for each in by_series]
    if error <= NO_BETTER * simple_error or errors.error <= 1e-3:
        return holdout, []
    return holdout, [
        f"the fill is no better than {errors.baseline}, with hold-out errors of {error:.3g} and "
        f"{simple_error:.3g}. The data may lack the structure that xtc needs."
    ]


def calibrated_widths(trial: Trial, predictions: np.ndarray, level: float) -> Widths:
    errors, axis = trial.mistakes(predictions), trial.problem.series_axis
    series = None if axis is None else (trial.series, trial.problem.shape[axis])
    widths = Widths.fit(
        predictions, trial.depths, errors, trial.weights, level, series, trial.pieces
    )
    return replace(widths, axis=axis)
