"""From a checked variable to one fit of its whole tensor, with the choice and its evidence."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xtc.engine.loop import Outcome
from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.finishing import Finisher
from xtc.labels.variable import GappyVariable
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method, Problem
from xtc.methods.composite import Auto
from xtc.options import Options
from xtc.selection import candidates
from xtc.selection.classes import coded
from xtc.selection.depth import depth
from xtc.selection.fitting import FLOAT32, Setting, fit
from xtc.selection.judging import Interpreter, errors_of, judged
from xtc.selection.search import search
from xtc.selection.trial import Attempt, Trial

TOO_FEW = "too few cells are observed to calibrate an interval on. Leave interval out."


@dataclass(frozen=True)
class Estimation:
    arrays: dict[str, Any]  # as `Finisher.arrays` gives them
    outcome: Outcome
    choice: Method
    holdout: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    layout: dict[str, Any] | None = None
    is_deferred: bool = False  # the arrays are lazy, and fit each block as it is read


def estimate(
    variable: GappyVariable,
    problem: Problem,
    options: Options,
    setting: Setting,
    finisher: Finisher,
) -> Estimation:
    method = options.method
    codebook, problem = coded(variable, problem, method)

    def source(dtype: np.dtype) -> Any:
        if not codebook:
            return variable.standardised(dtype)
        return codebook.encode(variable.labels()).astype(dtype, copy=False)

    trial = predictions = None
    if isinstance(method, Auto) or options.interval:
        gaps = variable.wanted & ~variable.observed
        trial = Trial.on_boxes(problem, codebook, source(FLOAT32), variable.observed, gaps)
    if trial:
        trial = replace(trial, journal=setting.journal)
        method, predictions = (
            (attempt := _tried(trial, options, setting)).method,
            attempt.predictions,
        )
        del attempt
    elif options.interval:
        raise XtcError(TOO_FEW)
    elif isinstance(method, Auto):
        method = Adaptive()

    outcome = fit(method, problem, source, setting)
    interpreter, half_width = Interpreter.of(problem, codebook, trial, predictions, options), None
    if interpreter.widths:
        fills = blocks.like(outcome.estimate, variable.values)
        half_width = interpreter.widths.at(fills, depth(variable.observed, problem))
    fill = interpreter.fill(outcome.estimate, half_width)
    arrays = finisher.arrays(variable.values, variable.observed, variable.wanted, fill)
    errors = (
        errors_of(trial, predictions, options.snap) if trial and predictions is not None else None
    )
    return Estimation(arrays, replace(outcome, estimate=None), method, *judged(errors, problem))


def _tried(trial: Trial, options: Options, setting: Setting) -> Attempt:
    setting.watcher.note("fitting the hold-out")
    if not isinstance(options.method, Auto):
        return trial.attempt([options.method])[0]
    if not options.is_fast:
        return search(trial, setting.watcher)
    attempts = trial.attempt(candidates.openings(trial, candidates.FAST_ITERATIONS))
    return min(attempts, key=lambda attempt: attempt.loss)
