"""One variable's way from its labels, through a method on an engine, and back."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xtc.engine.loop import Solver, iterate
from xtc.engine.session import open_engine
from xtc.errors import about, describe, warn
from xtc.labels.report import Report
from xtc.labels.result import assemble
from xtc.labels.variable import GappyVariable
from xtc.options import Options
from xtc.progress import progress_bar


class Completion:
    """Creating one raises whatever is wrong with its input, so a Dataset fails before any work."""

    def __init__(self, variable: GappyVariable, options: Options):
        self.variable, self.options = variable, options
        variable.check_values(options.snap)
        self.solver: Solver[Any] | None = None
        if variable.to_fill and variable.survey.least < variable.survey.most:
            self.solver = options.method._solver(variable.problem(options))

    def run(self) -> xr.DataArray:
        variable, name = self.variable, self.variable.array.name
        report = Report(
            variable=None if name is None else str(name),
            method=self.options.method.name,
            stop_reason="constant" if variable.to_fill else "no_gaps",
            observed=variable.survey.observed,
            filled=variable.to_fill,
            left_empty=variable.gaps - variable.to_fill,
            seed=self.options.seed,
            warnings=variable.warnings,
        )
        estimate = np.zeros((1,) * variable.array.ndim)
        if self.solver:
            with about(name):
                estimate, report = self._solve(self.solver, report)
        for warning in report.warnings:
            warn(f"In {describe(name)}, {warning}")
        return assemble(variable, estimate, report, self.options.snap)

    def _solve(self, solver: Solver[Any], report: Report) -> tuple[Any, Report]:
        started = time.perf_counter()
        label, shown = report.variable or report.method, self.options.progress
        with progress_bar(label, solver.max_iter, solver.tol, shown) as advance:
            data = self.variable.standardised(solver.dtype)
            with open_engine(data) as engine:
                tiles = engine.load(data)
                del data  # in memory, the tiles are a copy of it
                outcome = iterate(engine, solver, tiles, advance)
        warnings = [*report.warnings, *outcome.findings.warnings]
        if not outcome.converged and solver.tol:
            warnings.append(
                f"the run hit its limit of {solver.max_iter} iterations before it converged "
                f"(change {outcome.history[-1]:.1e}, tol {solver.tol:.2g}). Raise max_iter or tol."
            )
        return outcome.estimate, replace(
            report,
            stop_reason="converged" if outcome.converged else "max_iter",
            seconds=round(time.perf_counter() - started, 3),
            iterations=len(outcome.history),
            max_iter=solver.max_iter,
            tol=solver.tol,
            engine=engine.executor.name,
            precision=solver.dtype.name,
            parameters=outcome.findings.parameters,
            modes=outcome.findings.modes,
            history=[float(f"{change:.4g}") for change in outcome.history],
            warnings=warnings,
        )
