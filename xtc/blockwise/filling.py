"""What is done to one block: fit its window, tie it to the coarse fit, and finish its core."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtc.blockwise.coarse import Tie
from xtc.blockwise.level import Cells
from xtc.engine.blocks import Arrays, Fit
from xtc.engine.graph import broadcast_index
from xtc.engine.grid import trailing
from xtc.engine.layout import Index, Layout, within
from xtc.kernels.unfolded import Shape
from xtc.labels.finishing import Fill, Finisher
from xtc.methods.base import Method, Problem
from xtc.selection.calibration import Widths
from xtc.selection.depth import depth
from xtc.selection.fitting import Setting, fit
from xtc.selection.judging import Interpreter

DETAIL_DEPTH = 4  # errors up to this depth stand for the detail that a coarse fit lacks


@dataclass(frozen=True)
class Core:
    """A block's core, as `finish` needs it."""

    first: np.ndarray  # of the inputs
    observed: np.ndarray
    to_fill: np.ndarray
    depths: np.ndarray | None = None  # for an interval
    coarse_width: np.ndarray | None = None  # what the coarse fit's doubt adds to it

    def half_width(self, widths: Widths, estimate: np.ndarray) -> np.ndarray:
        """Standardised. A block's own hold-out has no hole as deep as those that are tied."""
        assert self.depths is not None
        found = widths.at(estimate, self.depths)
        if self.coarse_width is None:
            return found
        detail = widths.at(estimate, np.minimum(self.depths, DETAIL_DEPTH))
        return np.maximum(found, np.hypot(detail, self.coarse_width))


@dataclass(frozen=True)
class Filling:
    """Its inputs are the level's, then the coarse fit and its half-width if there are any."""

    layout: Layout
    cells: Cells
    input_count: int
    problem: Problem
    method: Method
    factor: Shape
    needs_depths: bool
    finish: Callable[[np.ndarray | None, Core], Arrays]

    def fit(self, block: Index, *windows: np.ndarray) -> Fit:
        window, parts = self.layout.window_of(block), windows[: self.input_count]
        reach, core = (
            within(r(block), window) for r in (self.layout.reach_of, self.layout.core_of)
        )
        observed, to_fill = self.cells.masks(*parts)
        first = parts[0][broadcast_index(parts[0].shape, core)].copy()
        kept = Core(first, observed[core].copy(), to_fill[core].copy())
        if not to_fill[reach].any():
            return Fit(None, kept)
        problem = self.problem.in_window(window, observed, to_fill)
        data = self.cells.data(parts[0], observed)
        estimate, outcome = self._fitted(problem, data)
        coarse = windows[self.input_count :]
        if coarse and (tie := Tie.of(window, self.layout.shape, self.factor, observed, to_fill)):
            estimate = tie.corrected(estimate, coarse[0])
            if len(coarse) > 1:
                kept = replace(kept, coarse_width=tie.spread(coarse[1])[core].clip(0))
        if self.needs_depths:
            kept = replace(kept, depths=depth(observed, problem)[core].copy())
        return Fit(outcome, kept, estimate[trailing(reach)], to_fill[reach])

    def _fitted(self, problem: Problem, data: np.ndarray) -> tuple[np.ndarray, Any]:
        """The estimate, and the outcome if there was anything to fit."""
        if not problem.observed:
            return np.zeros(data.shape, np.float32), False
        outcome = fit(self.method, problem, data.astype, Setting(1))
        return outcome.estimate.astype(np.float32, copy=False), replace(outcome, estimate=None)


@dataclass(frozen=True)
class VariableFinish:
    """Gives the result's own values."""

    interpreter: Interpreter
    finisher: Finisher
    keeps_mask: bool

    def __call__(self, estimate: np.ndarray | None, core: Core) -> Arrays:
        widths = self.interpreter.widths
        if estimate is None:
            fill = Fill.constant(0.0, core.observed.ndim)
        else:
            fill = self.interpreter.fill(estimate, widths and core.half_width(widths, estimate))
        arrays = self.finisher.arrays(core.first, core.observed, core.observed | core.to_fill, fill)
        return arrays | ({"observed": core.observed} if self.keeps_mask else {})


@dataclass(frozen=True)
class CoarseFinish:
    """Gives the coarse fit, still standardised."""

    widths: Widths | None

    def __call__(self, estimate: np.ndarray | None, core: Core) -> Arrays:
        known = np.where(core.observed, core.first, np.float32(0))
        arrays = {
            "estimate": known if estimate is None else np.where(core.to_fill, estimate, known)
        }
        if self.widths:
            half_width = 0 if estimate is None else core.half_width(self.widths, estimate)
            arrays["half_width"] = (half_width * core.to_fill).astype(np.float32)
        return arrays
