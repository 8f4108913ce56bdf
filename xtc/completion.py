"""One variable's way from its labels, through a method on an engine, and back."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from xtc.engine.checkpoints import Journal, digest
from xtc.engine.planner import Plan
from xtc.errors import about, describe, warn
from xtc.labels import result
from xtc.labels.limits import Limits
from xtc.labels.report import Report
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Problem
from xtc.options import Options
from xtc.progress import progress_bar
from xtc.selection.estimation import Estimation, estimate
from xtc.selection.fitting import Setting


class Completion:
    """Creating one raises whatever is wrong with its input, so a Dataset fails before any work."""

    def __init__(self, variable: GappyVariable, options: Options, plan: Plan):
        self.variable, self.options, self.plan = variable, options, plan
        variable.check_values(options.snap)
        self.limits = Limits.of(variable, options.bounds, options.snap)
        self.problem: Problem | None = None
        if variable.to_fill and variable.survey.least < variable.survey.most:
            self.problem = variable.problem(options)
            options.method._check(self.problem)

    @cached_property
    def key(self) -> str:
        """Names the data and the settings, but not the budget, chunks or workers."""
        variable, facts = self.variable, self.problem and self.problem.facts()
        return digest(variable.fingerprints(), variable.wanted.shape, facts)

    def run(self, journal: Journal | None = None) -> tuple[xr.DataArray, dict[str, xr.Variable]]:
        """The filled variable, and the bounds or confidence that `interval` adds."""
        variable, options, name = self.variable, self.options, self.variable.array.name
        report = Report(
            variable=None if name is None else str(name),
            method=options.method.name,
            stop_reason="constant" if variable.to_fill else "no_gaps",
            observed=variable.survey.observed,
            filled=variable.to_fill,
            left_empty=variable.gaps - variable.to_fill,
            seed=options.seed,
            interval=options.interval,
            warnings=list(variable.warnings),
        )
        ones = np.ones((1,) * variable.array.ndim)
        fill, half_width = variable.survey.least * ones, 0 * ones
        confidence = None if variable.is_ordered else ones
        if self.problem:
            if journal and not self.plan.checkpoint_disk:
                journal = None
                report.warnings.append(
                    "the output's disk had no room for checkpoints, so the run kept none."
                )
            started = time.perf_counter()
            with (
                about(name),
                progress_bar(report.variable or report.method, options.progress) as bar,
            ):
                setting = Setting(
                    None, self.plan, bar, journal.at(self.key) if journal else Journal()
                )
                found = estimate(variable, self.problem, options, setting)
            fill, half_width, confidence = found.fill, found.half_width, found.confidence
            report = _reported(report, found, time.perf_counter() - started)
        for warning in report.warnings:
            warn(f"In {describe(name)}, {warning}")
        array = result.assemble(variable, fill, report, self.limits)
        if not options.interval:
            return array, {}
        if confidence is not None:
            return array, result.confidence(variable, confidence)
        return array, result.bounds(variable, array, half_width, options.interval, self.limits)


def _reported(report: Report, found: Estimation, seconds: float) -> Report:
    outcome = found.outcome
    warnings = [*report.warnings, *outcome.findings.warnings, *found.warnings]
    if not outcome.converged and outcome.tol:
        warnings.append(
            f"the run hit its limit of {outcome.max_iter} iterations before it converged "
            f"(change {outcome.history[-1]:.1e}, tol {outcome.tol:.2g}). Raise max_iter or tol."
        )
    return replace(
        report,
        stop_reason="converged" if outcome.converged else "max_iter",
        seconds=round(seconds, 3),
        iterations=len(outcome.history),
        resumed=outcome.resumed,
        max_iter=outcome.max_iter,
        tol=outcome.tol,
        engine=outcome.engine,
        precision=outcome.precision,
        choice=found.choice._as_choice(),
        holdout=found.holdout,
        parameters=outcome.findings.parameters,
        modes=outcome.findings.modes,
        history=[float(f"{change:.4g}") for change in outcome.history],
        warnings=warnings,
    )
