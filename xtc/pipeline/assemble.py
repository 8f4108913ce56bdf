"""Puts a variable's fill together with its labels and its report."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtc.errors import describe, warn
from xtc.io.output import Output
from xtc.labels import blocks, result
from xtc.labels.encoding import KEPT
from xtc.labels.finishing import Fill
from xtc.labels.report import Report
from xtc.pipeline.block_outputs import BlockOutputs
from xtc.pipeline.containers import Assembled
from xtc.pipeline.describe import Description
from xtc.pipeline.fill import Filled
from xtc.pipeline.sampling import with_samples
from xtc.tuning.interpreter import reordered


def assemble(description: Description, filled: Filled | None, output: Output | None) -> Assembled:
    """The labelled result, after warning of all that its report warns of."""
    report, variable = description.first_report(), description.variable
    if not filled:
        constant = Fill.constant(variable.survey.least, variable.array.ndim)
        return assemble_fill(description, constant, report)
    report, arrays = _reported(report, filled, description), filled.estimation.arrays
    _warn(description, report.warnings)
    if report.layout and report.layout["kind"] == "blocks":
        outputs = BlockOutputs(description, output)
        if outputs.is_zarr:
            return _as_given(description, outputs.assemble(arrays, report))
        arrays = {role: outputs.like_the_input(array) for role, array in arrays.items()}
    finished = with_samples(arrays, description, filled.estimation)
    return _as_given(description, result.assemble(variable, finished, report, description.finisher))


def assemble_fill(
    description: Description, fill: Fill, report: Report, warns_of_the_fit: bool = True
) -> Assembled:
    """The same, from a fill that has yet to be bounded, snapped and merged."""
    variable, finisher = description.variable, description.finisher
    _warn(description, report.warnings if warns_of_the_fit else variable.warnings)
    arrays = finisher.arrays(variable.values, variable.observed, variable.wanted, fill)
    if count := description.options.samples:
        filled = blocks.lazy(arrays["filled"])
        draws = da.broadcast_to(fill.draws, (count, *filled.shape)).rechunk((1, *filled.chunks))
        gaps = blocks.like(variable.wanted & ~variable.observed, filled)
        arrays["samples"] = finisher.samples(filled, da.where(gaps, draws, np.nan))
    return _as_given(description, result.assemble(variable, arrays, report, finisher))


def _warn(description: Description, warnings: list[str]) -> None:
    for warning in () if description.is_quiet else warnings:
        warn(f"In {describe(description.variable.array.name)}, {warning}")


def _as_given(description: Description, assembled: Assembled) -> Assembled:
    """In the input's order, and with what a writer needs to know of the cells left empty."""
    (array, companions), order, variable = assembled, description.order, description.variable
    array = order.undone(array)
    if variable.to_fill < variable.gaps:
        kept = xr.Variable(variable.array.dims, variable.observed | variable.wanted)
        array.encoding[KEPT] = order.undone(kept)
    return array, {name: order.undone(each) for name, each in companions.items()}


def _labelled(holdout: dict[str, Any] | None, description: Description) -> dict[str, Any] | None:
    """With each series' error under its label."""
    axis = description.problem.series_axis if description.problem else None
    if not holdout or "by_series" not in holdout or axis is None:
        return holdout
    array = description.variable.array
    pairs = zip(array[array.dims[axis]].values, holdout["by_series"], strict=True)
    return holdout | {"by_series": {str(label): e for label, e in pairs if e is not None}}


def _reported(report: Report, filled: Filled, description: Description) -> Report:
    options = description.options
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
    undoing = {dim: np.argsort(index) for dim, index in description.order.indices.items()}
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
        holdout=_labelled(found.holdout, description),
        calibration=reordered(found.calibration, undoing),
        parameters=outcome.findings.parameters,
        modes=outcome.findings.modes,
        history=[float(f"{change:.4g}") for change in outcome.history],
        warnings=warnings,
    )
