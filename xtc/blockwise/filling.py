"""What is done to one block: fit its window, tie it to the coarse fit, and finish its core."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtc.blockwise.coarse import Tie
from xtc.blockwise.level import Cells
from xtc.engine.blocks.layout import Index, Layout, trailing, within
from xtc.engine.blocks.passes import Arrays, Fit
from xtc.kernels.unfolded import Shape
from xtc.labels.finishing import Fill, Finisher
from xtc.methods.base import Method
from xtc.methods.problem import Problem
from xtc.tuning.calibration import Widths
from xtc.tuning.depth import depth
from xtc.tuning.in_memory import Fits
from xtc.tuning.interpreter import Interpreter

SCARCE = 0.05  # an observed share of a window
DETAIL_DEPTH = 4  # errors up to this depth stand for the detail that a coarse fit lacks


@dataclass(frozen=True)
class Core:
    """A block's core, as `finish` needs it."""

    first: np.ndarray  # of the inputs
    observed: np.ndarray
    to_fill: np.ndarray


@dataclass(frozen=True)
class Filling:
    """Its inputs are the level's, the method's covariates, then any coarse fit and its half-width.

    With `widths`, an estimate has its half-width stacked on it, so that the two fade alike.
    """

    layout: Layout
    cells: Cells
    input_count: int
    problem: Problem
    method: Method
    factor: Shape
    widths: Widths | None
    finish: Callable[[np.ndarray | None, Core], Arrays]

    def fit(self, block: Index, *windows: np.ndarray) -> Fit:
        names, parts = self.method.needed_covariates, windows[: self.input_count]
        covariates = dict(zip(names, windows[len(parts) :], strict=False))
        coarse = windows[len(parts) + len(names) :]
        window = self.layout.window_of(block)
        core = within(self.layout.core_of(block), window)
        observed, to_fill = self.cells.masks(*parts)
        kept = Core(parts[0][trailing(core)].copy(), observed[core].copy(), to_fill[core].copy())
        if not to_fill.any():
            return Fit(None, kept)
        problem = replace(self.problem.in_window(window, observed, to_fill), covariates=covariates)
        if covariates and observed.mean() > SCARCE:  # they say more of a hole than coarse means do
            coarse = ()
        estimate, outcome = self._fitted(problem, self.cells.data(parts[0], observed))
        tie = Tie.of(window, self.layout.shape, self.factor, observed, to_fill) if coarse else None
        if tie:
            estimate = tie.corrected(estimate, coarse[0])
        if self.widths:
            depths = depth(observed, problem)
            half_width = self.widths.at(estimate, depths, problem)
            if tie and len(coarse) > 1:  # a block's own hold-out has no hole as deep as these
                detail = self.widths.at(estimate, np.minimum(depths, DETAIL_DEPTH), problem)
                half_width = np.maximum(half_width, np.hypot(detail, tie.spread(coarse[1])))
            estimate = np.stack([estimate, half_width], dtype=np.float32)
        return Fit(outcome, kept, estimate, to_fill)

    def _fitted(self, problem: Problem, data: np.ndarray) -> tuple[np.ndarray, Any]:
        """The estimate, and the outcome if there was anything to fit."""
        if not problem.observed:
            return np.zeros(data.shape, np.float32), False
        outcome = Fits(data, problem).fit(self.method)
        return outcome.estimate.astype(np.float32, copy=False), replace(outcome, estimate=None)


@dataclass(frozen=True)
class VariableFinish:
    """Gives the result's own values."""

    interpreter: Interpreter
    finisher: Finisher
    keeps_mask: bool

    def __call__(self, estimate: np.ndarray | None, core: Core) -> Arrays:
        if estimate is None:
            fill = Fill.constant(0.0, core.observed.ndim)
            fill = replace(fill, basis=[fill.values] * len(self.finisher.basis))
        else:
            fill = self.interpreter.fill(*estimate if self.interpreter.widths else [estimate])
        arrays = self.finisher.arrays(core.first, core.observed, core.observed | core.to_fill, fill)
        return arrays | ({"observed": core.observed} if self.keeps_mask else {})


@dataclass(frozen=True)
class CoarseFinish:
    """Gives the coarse fit, still standardised.

    Only its gaps are ever used. The rest is 0, which takes no disk.
    """

    has_widths: bool

    def __call__(self, estimate: np.ndarray | None, core: Core) -> Arrays:
        names = ["estimate", *["half_width"] * self.has_widths]
        if estimate is None:
            return {name: np.zeros_like(core.first) for name in names}
        parts = zip(names, estimate if self.has_widths else [estimate], strict=True)
        return {name: np.where(core.to_fill, part, np.float32(0)) for name, part in parts}
