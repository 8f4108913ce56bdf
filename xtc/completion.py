"""One variable's way from its labels, through a method on an engine, and back."""

import time
from dataclasses import replace
from functools import cached_property, partial

import xarray as xr

from xtc.block_outputs import BlockOutputs
from xtc.blockwise.estimation import estimate_in_blocks
from xtc.engine import process
from xtc.engine.block_planner import BlockPlan
from xtc.engine.checkpoints import Journal, digest
from xtc.engine.planner import Plan
from xtc.engine.runner import Runner
from xtc.engine.workspace import Workspace
from xtc.errors import about, describe, warn
from xtc.io.output import Output
from xtc.labels import result
from xtc.labels.finishing import Fill, Finisher
from xtc.labels.limits import Limits
from xtc.labels.report import Report
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Problem
from xtc.options import Options
from xtc.planning import in_blocks, within
from xtc.progress import Watcher, progress_bar
from xtc.selection.estimation import Estimation, estimate
from xtc.selection.fitting import Setting


class Completion:
    """Creating one raises whatever is wrong with its input, so a Dataset fails before any work."""

    def __init__(self, variable: GappyVariable, options: Options, plan: Plan):
        self.variable, self.options, self.plan = variable, options, plan
        variable.check_values(options.snap)
        limits = Limits.of(variable, options.bounds, options.snap)
        self.finisher = Finisher.of(variable, limits, bool(options.interval))
        self.problem: Problem | None = None
        if variable.to_fill and variable.survey.least < variable.survey.most:
            self.problem = variable.problem(options)
            options.method._check(self.problem)

    @cached_property
    def key(self) -> str:
        """Names the data and the settings, but not the budget, chunks or workers."""
        variable, facts = self.variable, self.problem and self.problem.facts()
        return digest(variable.fingerprints(), variable.domain.shape, facts)

    def run(self, output: Output | None = None) -> tuple[xr.DataArray, dict[str, xr.Variable]]:
        """The filled variable, and the bounds or confidence that `interval` adds."""
        variable, options, name = self.variable, self.options, self.variable.array.name
        report = Report(
            variable=None if name is None else str(name),
            method=options.method._as_choice()["name"],
            stop_reason="constant" if variable.to_fill else "no_gaps",
            observed=variable.survey.observed,
            filled=variable.to_fill,
            left_empty=variable.gaps - variable.to_fill,
            seed=options.seed,
            interval=options.interval,
            warnings=list(variable.warnings),
        )
        outputs = BlockOutputs(variable, self.finisher, report, output)
        if self.problem:
            started, label = time.perf_counter(), report.variable or report.method
            with about(name), progress_bar(label, options.progress) as bar:
                found = self._estimate(self.problem, outputs, bar)
            arrays = found.arrays
            report = _reported(report, found, options, time.perf_counter() - started)
        else:
            fill = Fill.constant(variable.survey.least, variable.array.ndim)
            arrays = self.finisher.arrays(variable.values, variable.observed, variable.wanted, fill)
        for warning in report.warnings:
            warn(f"In {describe(name)}, {warning}")
        if report.layout and report.layout["kind"] == "blocks":
            return outputs.assemble(arrays, report)
        return result.assemble(variable, arrays, report, self.finisher)

    def _estimate(self, problem: Problem, outputs: BlockOutputs, watcher: Watcher) -> Estimation:
        """In blocks if the plan has them and they suit the data, and else as one tensor."""
        variable, options, plan = self.variable, self.options, self.plan
        journal = outputs.output.journal.at(self.key) if outputs.output else Journal()
        reason, warnings = plan._why_whole, []
        if isinstance(plan, BlockPlan):
            runner = Runner(variable.values, plan.threads)
            workspace = Workspace(runner, plan, watcher, journal.at("blocks"))
            fields = partial(outputs.fields, journal.at("chunks"))
            with process.tuned():
                found = estimate_in_blocks(
                    variable, problem, options, workspace, self.finisher, fields
                )
            if isinstance(found, Estimation):
                return found
            assert plan.whole
            reason, plan = found, plan.whole
            variable = replace(variable, values=in_blocks(variable.array, plan).data)
            problem = variable.problem(options)
        if journal.folder and not plan.checkpoint_disk:
            journal = Journal()
            warnings.append("the output's disk had no room for checkpoints, so the run kept none.")
        with within([plan]):
            setting = Setting(None, plan, watcher, journal)
            found = estimate(variable, problem, options, setting, self.finisher)
        layout = {"kind": "whole", "reason": reason} if reason else None
        return replace(found, warnings=[*warnings, *found.warnings], layout=layout)


def _reported(report: Report, found: Estimation, options: Options, seconds: float) -> Report:
    outcome = found.outcome
    warnings = [*report.warnings, *outcome.findings.warnings, *found.warnings]
    if not outcome.converged and outcome.tol:
        warnings.append(
            f"the run hit its limit of {outcome.max_iter} iterations before it converged "
            f"(change {outcome.history[-1]:.1e}, tol {outcome.tol:.2g}). Raise max_iter or tol."
        )
    stop_reason = "converged" if outcome.converged else "max_iter"
    if not (outcome.converged or outcome.tol) and options.tol is None:
        stop_reason = "max_iter" if options.max_iter == len(outcome.history) else "scheduled"
    if found.is_deferred:
        stop_reason = "deferred"
    return replace(
        report,
        stop_reason=stop_reason,
        layout=found.layout,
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
