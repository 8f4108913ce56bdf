"""From a checked variable to one fit of its whole tensor, with the choice and its evidence."""

from dataclasses import replace
from typing import Any

import numpy as np

from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.finishing import Finisher
from xtc.labels.order import MOST_CELLS_SORTED, usual_order
from xtc.labels.variable import GappyVariable
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Problem
from xtc.methods.composite import Auto
from xtc.tuning import candidates
from xtc.tuning.classes import coded
from xtc.tuning.depth import depth
from xtc.tuning.fitting import FLOAT32, FitContext, fit
from xtc.tuning.goal import TOO_FEW, Estimation, Goal
from xtc.tuning.judging import Interpreter, errors_of, judged
from xtc.tuning.search import search
from xtc.tuning.trial import Attempt, Trial


def estimate_whole(
    variable: GappyVariable,
    problem: Problem,
    goal: Goal,
    context: FitContext,
    finisher: Finisher,
) -> Estimation:
    method = goal.method
    codebook, problem = coded(variable, problem, method)

    def source(dtype: np.dtype) -> Any:
        if not codebook:
            return variable.standardised(dtype)
        return codebook.encode(variable.labels()).astype(dtype, copy=False)

    trial = predictions = None
    if isinstance(method, Auto) or goal.interval:
        gaps = variable.wanted & ~variable.observed
        arrays = source(FLOAT32), variable.observed, gaps
        # A method's own parameters may go by position.
        is_free = isinstance(method, Auto) and variable.array.size <= MOST_CELLS_SORTED
        seen_as, arrays = (
            _in_usual_order(variable, problem, arrays) if is_free else (problem, arrays)
        )
        trial = Trial.on_boxes(seen_as, codebook, *arrays)
        del arrays, gaps
    if trial:
        trial = replace(trial, journal=context.journal)
        method, predictions = (
            (attempt := _tried(trial, goal, context)).method,
            attempt.predictions,
        )
        del attempt
    elif goal.interval:
        raise XtcError(TOO_FEW)
    elif isinstance(method, Auto):
        method = Adaptive()

    outcome = fit(method, problem, source, context)
    interpreter, half_width = Interpreter.of(problem, codebook, trial, predictions, goal), None
    if interpreter.widths:
        fills = blocks.like(outcome.estimate, variable.values)
        half_width = interpreter.widths.at(fills, depth(variable.observed, problem))
    fill = interpreter.fill(outcome.estimate, half_width)
    finished = finisher.arrays(variable.values, variable.observed, variable.wanted, fill)
    errors = errors_of(trial, predictions, goal.snap) if trial and predictions is not None else None
    return Estimation(finished, replace(outcome, estimate=None), method, *judged(errors, problem))


def _in_usual_order(variable: GappyVariable, problem: Problem, arrays: Any) -> tuple[Problem, Any]:
    """So that the order in which the slices were listed cannot change the hold-out."""
    array, steps = variable.array, list(problem.steps)
    for axis, dim in enumerate(array.dims, -array.ndim):
        index, between = usual_order(array, dim), steps[axis]
        arrays = tuple(each[(..., index, *[slice(None)] * (-1 - axis))] for each in arrays)
        steps[axis] = (
            between[index] if between is not None and isinstance(index, slice) else between
        )
    problem = replace(problem, steps=tuple(steps))
    if len(steps) == array.ndim == 2 and steps[0] is not None and steps[1] is None:
        turned: Any = {name: getattr(problem, name)[::-1] for name in ("dims", "shape", "steps")}
        problem = replace(problem, **turned, times=tuple(1 - axis for axis in problem.times))
        arrays = tuple(each.T for each in arrays)
    return problem, arrays


def _tried(trial: Trial, goal: Goal, context: FitContext) -> Attempt:
    context.progress.note("fitting the hold-out")
    if not isinstance(goal.method, Auto):
        return trial.attempt([goal.method])[0]
    if not goal.is_fast:
        return search(trial, context.progress)
    attempts = trial.attempt(candidates.openings(trial, candidates.FAST_ITERATIONS))
    return min(attempts, key=lambda attempt: attempt.loss)
