"""A gappy tensor as blocks read it: the variable itself, or a coarse copy of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from xtc.blockwise.layouts import Geometry
from xtc.engine.blocks.graph import Sliceable
from xtc.engine.blocks.workspace import Workspace
from xtc.kernels.symbols import Symbols
from xtc.labels import variable as variables
from xtc.labels.marks import Marks
from xtc.labels.survey import Survey
from xtc.labels.variable import GappyVariable
from xtc.methods.problem import Problem
from xtc.tuning.classes import Codebook
from xtc.tuning.fitting import FLOAT32


class Cells(Protocol):
    """Reads the inputs' parts in one region."""

    def masks(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where it is observed, and where it is to be filled."""

    def data(self, first: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Standardised float32 with NaN in the gaps, from the first input. Class codes lead."""


@dataclass(frozen=True)
class VariableCells:
    """For the inputs: values, mask and domain."""

    marks: Marks
    survey: Survey
    symbols: Symbols | None
    codebook: Codebook | None

    def masks(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, allowed, domain = parts
        observed = self.marks.observed(values, allowed)
        return observed, domain > observed

    def data(self, first: np.ndarray, observed: np.ndarray) -> np.ndarray:
        if self.codebook and self.symbols:
            return self.codebook.encode(variables.labels(first, observed, self.symbols))
        return variables.standardised(first, observed, self.survey, FLOAT32)

    def copied(self, *parts: np.ndarray) -> dict[str, np.ndarray]:
        """Inputs that say the same, at full size."""
        observed, to_fill = self.masks(*parts)
        return {"values": parts[0], "allowed": observed, "domain": observed | to_fill}


@dataclass(frozen=True)
class CoarseCells:
    """For one input of means, which is NaN where it is to be filled and infinite where not."""

    has_codes: bool

    def masks(self, *parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = parts[0][0] if self.has_codes else parts[0]
        return np.isfinite(means), np.isnan(means)

    def data(self, first: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.where(observed, first, np.float32(np.nan))


@dataclass(frozen=True)
class Level:
    inputs: list[Sliceable]
    cells: Cells
    problem: Problem  # with no mask, so that it is light to send
    codebook: Codebook | None
    covariates: Mapping[str, Sliceable] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        variable: GappyVariable,
        problem: Problem,
        codebook: Codebook | None,
        workspace: Workspace,
    ) -> "Level":
        """Copies the variable first, if its chunks do not suit blocks."""
        cells = VariableCells(variable.marks, variable.survey, variable.symbols, codebook)
        inputs = [variable.values, variable.allowed, variable.domain]
        dtypes = {"values": variable.values.dtype, "allowed": bool, "domain": bool}
        if copy := workspace.at("copy").rechunked(inputs, cells.copied, dtypes):
            is_whole = [each.shape == variable.values.shape for each in inputs]
            inputs = [
                copy[name] if is_copied else each
                for name, each, is_copied in zip(dtypes, inputs, is_whole, strict=True)
            ]
        light = replace(problem, seen=(), wanted=None, covariates={}, is_in_memory=True)
        return cls(inputs, cells, light, codebook, problem.covariates)

    @property
    def is_coarse(self) -> bool:
        return isinstance(self.cells, CoarseCells)

    @property
    def geometry(self) -> Geometry:
        problem, lead = self.problem, self.problem.lead
        return Geometry(
            tuple(map(str, problem.dims[lead:])),
            problem.shape[lead:],
            tuple(steps is not None for steps in problem.steps[lead:]),
            tuple(axis - lead for axis in problem.times),
            problem.shape[0] if lead else 1,
        )
