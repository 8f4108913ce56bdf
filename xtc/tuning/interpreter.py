"""From a solver's estimate to a fill in the data's units, with its interval and its samples."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.special import ndtr

from xtc.engine.grid import Array
from xtc.kernels.symbols import Symbols
from xtc.labels import blocks
from xtc.labels.finishing import Fill
from xtc.methods.problem import Problem
from xtc.tuning.calibration import Confidences, Widths
from xtc.tuning.classes import Codebook
from xtc.tuning.ensemble import Ensemble, deep_share
from xtc.tuning.goal import Goal
from xtc.tuning.judging import calibrated_widths, snapped
from xtc.tuning.trial import Trial

NARROWEST = 1e-9  # a width by which errors can still be divided


@dataclass(frozen=True)
class Interpreter:
    """For NumPy or Dask arrays."""

    scale: float
    centre: float
    dims: tuple[str, ...]
    codebook: Codebook | None = None
    symbols: Symbols | None = None  # standardised, if the fill is snapped to them
    widths: Widths | None = None
    chances: Confidences | None = None
    ensemble: Ensemble | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        codebook: Codebook | None,
        trial: Trial | None,
        predictions: np.ndarray | None,
        goal: Goal,
    ) -> "Interpreter":
        """Calibrated as the goal has it stored, or else on the trial."""
        dims, symbols = tuple(map(str, problem.dims[problem.lead :])), None
        if goal.snap and problem.symbols:
            symbols = problem.symbols.rescaled(problem.centre, problem.scale)
        found = cls(problem.scale, problem.centre, dims, codebook, symbols)
        if goal.calibration:
            return found._as_stored(goal.calibration)
        if not (goal.level and trial) or predictions is None:
            return found
        predictions = snapped(problem, predictions, goal.snap)
        if codebook:
            margins = codebook.decode(predictions)[1]
            found = replace(found, chances=Confidences.fit(margins, trial.mistakes(predictions)))
        else:
            widths = calibrated_widths(trial, predictions, goal.level)
            least = NARROWEST if goal.samples else 0.0
            found = replace(found, widths=replace(widths, factor=max(widths.factor, least)))
        if goal.samples:
            found = replace(found, ensemble=Ensemble.fit(trial, predictions, found.widths))
        return found

    def calibration(self) -> dict[str, Any] | None:
        """As plain JSON, for a report."""
        found: dict[str, Any] = {}
        if widths := self.widths:
            stretch, shift = widths.units
            scale = self.scale / stretch
            found["widths"] = {
                "centre": self.centre - shift * scale,
                "scale": scale,
                "slopes": widths.slopes.tolist(),
                "levels": list(map(float, widths.levels)),
                "factor": widths.factor,
            }
            if widths.by_series is not None and widths.axis is not None:
                factors = [float(f"{each:.4g}") for each in widths.by_series]
                found["series"] = {"dim": self.dims[widths.axis], "factors": factors}
        if self.chances:
            found["chances"] = {name: each.tolist() for name, each in vars(self.chances).items()}
        if self.ensemble:
            found["ensemble"] = self.ensemble.to_dict(self.dims)
        return found or None

    def _as_stored(self, stored: Mapping[str, Any]) -> "Interpreter":
        widths = chances = ensemble = None
        if old := stored.get("widths"):
            units = self.scale / old["scale"], (self.centre - old["centre"]) / old["scale"]
            widths = Widths(np.array(old["slopes"]), old["levels"], old["factor"], units=units)
            if series := stored.get("series"):
                axis = self.dims.index(series["dim"])
                widths = replace(widths, by_series=np.array(series["factors"]), axis=axis)
        if old := stored.get("chances"):
            chances = Confidences(np.array(old["margins"]), np.array(old["chances"]))
        if old := stored.get("ensemble"):
            ensemble = Ensemble.from_dict(old, self.dims)
        return replace(self, widths=widths, chances=chances, ensemble=ensemble)

    def fill(self, estimate: Array, half_width: Any = None) -> Fill:
        """Both are standardised."""
        if self.codebook:
            labels, margins, *leaders = self.codebook.decode(estimate, bool(self.ensemble))
            chances = self.chances and blocks.map_blocks(self.chances, margins, dtype=float)
            return Fill(labels, None, chances, basis=[*leaders, chances])
        values = blocks.map_blocks(self._in_data_units, estimate, dtype=float)
        widths = None if half_width is None else half_width * self.scale
        return Fill(values, widths, basis=[estimate, half_width])

    def draws(self, goal: Goal, key: Sequence[int], basis: Sequence[da.Array]) -> da.Array:
        """Sample × the variable's dims, in its units. They are NaN wherever the basis is."""
        chunks = (1,) * (goal.samples or 0), *basis[0].chunks
        starts = 0, *(goal.origin.get(dim, 0) for dim in self.dims)
        places = []
        for axis, (start, sizes) in enumerate(zip(starts, chunks, strict=True)):
            others = tuple(other for other in range(len(chunks)) if other != axis)
            places.append(
                da.expand_dims(da.arange(start, start + sum(sizes), chunks=sizes), others)
            )
        parts, meta = (each[None] for each in basis), np.empty((0,) * len(chunks))
        return da.map_blocks(partial(_drawn, self, key), *places, *parts, chunks=chunks, meta=meta)

    def drawn(
        self, key: Sequence[int], indices: Sequence[np.ndarray], *basis: np.ndarray
    ) -> np.ndarray:
        """One sample of the region at those indices."""
        assert self.ensemble
        out, cells = np.full(basis[0].shape, np.nan), ~np.isnan(basis[0])
        if not cells.any():
            return out
        if self.codebook:  # the runner-up wins as often as the leader is wrong
            leader, runner_up, chance = (each[cells] for each in basis)
            scores = self.ensemble.scores(key, indices, 1 - chance, cells)
            chosen = np.where(ndtr(scores) < chance, leader, runner_up)
            out[cells] = self.codebook.labels[chosen.astype(int)]
            return out
        assert self.widths
        estimate, width = (each[cells] for each in basis)
        edge = self.widths(estimate, 0 * estimate)
        if self.widths.by_series is not None and (axis := self.widths.axis) is not None:
            edge *= self.widths.by_series[indices[axis][np.nonzero(cells)[axis]]]
        scores = self.ensemble.scores(key, indices, deep_share(edge, width), cells)
        centres = self.symbols.nearest(estimate) if self.symbols else estimate
        out[cells] = self._in_data_units(centres + width * self.ensemble.errors(scores))
        return out

    def _in_data_units(self, estimate: np.ndarray) -> np.ndarray:
        return estimate * np.float64(self.scale) + self.centre


def _drawn(
    interpreter: Interpreter, key: Sequence[int], number: np.ndarray, *parts: np.ndarray
) -> np.ndarray:
    indices, basis = parts[: number.ndim - 1], parts[number.ndim - 1 :]
    own = [*key, number.item()], [each.ravel() for each in indices]
    return interpreter.drawn(*own, *(each[0] for each in basis))[None]


def reordered(calibration: Any, indices: Mapping[Hashable, np.ndarray]) -> Any:
    """A stored calibration, for data whose dims are taken at those indices."""
    series = calibration and calibration.get("series")
    if not series or (taken := {str(d): i for d, i in indices.items()}.get(series["dim"])) is None:
        return calibration
    return calibration | {
        "series": series | {"factors": np.take(series["factors"], taken).tolist()}
    }
