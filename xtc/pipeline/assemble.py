"""Puts a variable's fill together with its labels and its report."""

from dataclasses import replace

from xtc.errors import describe, warn
from xtc.io.output import Output
from xtc.labels import result
from xtc.labels.finishing import Fill
from xtc.labels.report import Report
from xtc.pipeline.block_outputs import BlockOutputs
from xtc.pipeline.containers import Assembled
from xtc.pipeline.describe import Description
from xtc.pipeline.fill import Filled
from xtc.pipeline.options import Options


def assemble(description: Description, filled: Filled | None, output: Output | None) -> Assembled:
    """The labelled result, after warning of all that its report warns of."""
    variable, finisher, report = (
        description.variable,
        description.finisher,
        description.first_report(),
    )
    if filled:
        arrays, report = filled.estimation.arrays, _reported(report, filled, description.options)
    else:
        constant = Fill.constant(variable.survey.least, variable.array.ndim)
        arrays = finisher.arrays(variable.values, variable.observed, variable.wanted, constant)
    for warning in report.warnings:
        warn(f"In {describe(variable.array.name)}, {warning}")
    if report.layout and report.layout["kind"] == "blocks":
        return BlockOutputs(description, output).assemble(arrays, report)
    return result.assemble(variable, arrays, report, finisher)


def _reported(report: Report, filled: Filled, options: Options) -> Report:
    found, outcome = filled.estimation, filled.estimation.outcome
    warnings = [*report.warnings, *outcome.findings.warnings, *found.warnings]
    if not outcome.converged and outcome.tol:
        warnings.append(
            f"the run hit its limit of {outcome.max_iter} iterations before it converged "
            f"(change {outcome.history[-1]:.1e}, tol {outcome.tol:.2g}). Raise max_iter or tol."
        )
    stop_reason = "converged" if outcome.converged else "max_iter"
    if not (outcome.converged or outcome.tol) and options.tol is None:
        stop_reason = "max_iter" if options.max_iter == len(outcome.history) else "scheduled"
    return replace(
        report,
        stop_reason="deferred" if found.is_deferred else stop_reason,
        layout=found.layout,
        seconds=round(filled.seconds, 3),
        iterations=len(outcome.history),
        resumed=outcome.resumed,
        max_iter=outcome.max_iter,
        tol=outcome.tol,
        engine=outcome.engine,
        precision=outcome.precision,
        choice=found.choice.as_choice(),
        holdout=found.holdout,
        parameters=outcome.findings.parameters,
        modes=outcome.findings.modes,
        history=[float(f"{change:.4g}") for change in outcome.history],
        warnings=warnings,
    )
