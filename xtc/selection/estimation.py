"""From a checked variable to its estimate, with the choice and the evidence behind it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xtc.engine.loop import Outcome
from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.variable import GappyVariable
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method, Problem
from xtc.methods.composite import Auto
from xtc.options import Options
from xtc.selection.calibration import Confidences, Widths
from xtc.selection.classes import Codebook
from xtc.selection.depth import depth
from xtc.selection.fitting import FLOAT32, Setting, Source, fit
from xtc.selection.search import search
from xtc.selection.trial import Trial

NO_BETTER = 0.99  # of the baseline's error


@dataclass
class Estimation:
    fill: Any  # in data units, not yet snapped
    outcome: Outcome
    choice: Method
    holdout: dict[str, Any] | None = None
    half_width: Any = None
    confidence: Any = None
    warnings: list[str] = field(default_factory=list)


def estimate(
    variable: GappyVariable, problem: Problem, options: Options, setting: Setting
) -> Estimation:
    method, watcher = options.method, setting.watcher
    source: Source = variable.standardised
    codebook = None
    if not problem.ordered and method._codes_classes:
        labels = variable.labels()
        book = codebook = Codebook.of(labels)
        problem, source = (
            book.problem(problem),
            lambda dtype: book.encode(labels).astype(dtype, copy=False),
        )

    trial = attempt = None
    if isinstance(method, Auto) or options.interval:
        gaps = variable.wanted & ~variable.observed
        trial = Trial.of(problem, codebook, source(FLOAT32), variable.observed, gaps)
    if trial:
        trial = replace(trial, journal=setting.journal)
        watcher.note("fitting the hold-out")
        attempt = search(trial, watcher) if isinstance(method, Auto) else trial.attempt([method])[0]
        method, predictions = attempt.method, attempt.predictions
        del attempt
    elif options.interval:
        raise XtcError(
            "too few cells are observed to calibrate an interval on. Leave interval out."
        )
    elif isinstance(method, Auto):
        method = Adaptive()

    outcome = fit(method, problem, source, setting)
    if codebook:
        fill, margin = codebook.decode(outcome.estimate)
    else:
        units = {"scale": problem.scale, "centre": problem.centre}
        fill = blocks.map_blocks(_in_data_units, outcome.estimate, dtype=float, **units)
    result = Estimation(fill, replace(outcome, estimate=None), method)
    if not trial:
        return result

    symbols = problem.symbols if options.snap else None
    symbols = symbols and symbols.rescaled(problem.centre, problem.scale)
    name, simple = trial.baseline()
    if symbols:
        predictions, simple = symbols.nearest(predictions), symbols.nearest(simple)
    error, simple_error = (trial.error(p) * problem.scale for p in (predictions, simple))
    result.holdout = {
        "metric": "wrong" if codebook else "rmse",
        "error": error,
        "baseline": name,
        "baseline_error": simple_error,
        "cells": len(trial.weights),
    }
    if error > NO_BETTER * simple_error and error > 1e-3 * problem.scale:
        result.warnings.append(
            f"the fill is no better than {name}, with hold-out errors of {error:.3g} and "
            f"{simple_error:.3g}. The data may lack the structure that xtc needs."
        )
    if options.interval and codebook:
        chance = Confidences.fit(codebook.decode(predictions)[1], trial.mistakes(predictions))
        result.confidence = blocks.map_blocks(chance, margin, dtype=float)
    elif options.interval:
        errors = trial.mistakes(predictions)
        widths = Widths.fit(predictions, trial.depths, errors, trial.weights, options.interval)
        fills, depths = (
            blocks.like(outcome.estimate, variable.values),
            depth(variable.observed, problem),
        )
        result.half_width = blocks.map_blocks(widths, fills, depths, dtype=float) * problem.scale
    return result


def _in_data_units(estimate: np.ndarray, scale: float, centre: float) -> np.ndarray:
    return estimate * np.float64(scale) + centre
