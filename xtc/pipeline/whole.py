"""From a checked variable to one fit of its whole tensor, with the choice and its evidence."""

import math
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from xtc.engine.blocks.runner import Runner
from xtc.engine.checkpoints import Journal
from xtc.engine.loop import Outcome
from xtc.errors import XtcError
from xtc.labels import blocks
from xtc.labels.finishing import Finisher
from xtc.labels.variable import GappyVariable
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method
from xtc.methods.composite import Auto
from xtc.methods.problem import Problem
from xtc.system import process
from xtc.system.machines import cores
from xtc.tuning import search
from xtc.tuning.classes import coded
from xtc.tuning.depth import depth
from xtc.tuning.fitting import FLOAT32, FitContext, fit
from xtc.tuning.goal import TOO_FEW, Estimation, Goal
from xtc.tuning.in_memory import Fits
from xtc.tuning.interpreter import Interpreter
from xtc.tuning.judging import errors_of, judged
from xtc.tuning.trial import Attempt, Trial, trial_on_boxes


def estimate_whole(
    variable: GappyVariable,
    problem: Problem,
    goal: Goal,
    context: FitContext,
    finisher: Finisher,
) -> Estimation:
    """As one NumPy array if the plan gathers it, and else on an engine."""
    method, plan = goal.method, context.plan
    codebook, problem = coded(variable, problem, method)
    problem = replace(problem, is_in_memory=bool(plan and plan.is_gathered))
    if not problem.is_in_memory:
        problem = replace(problem, covariates={})
    threads = plan.threads if plan and not plan.workers else cores()

    def source(dtype: np.dtype) -> Any:
        if not codebook:
            return variable.standardised(dtype)
        return codebook.encode(variable.labels()).astype(dtype, copy=False)

    trial = predictions = None
    fresh: tuple[Any, Any] = None, None
    if isinstance(method, Auto) or goal.is_calibrating:
        arrays = source(FLOAT32), variable.observed, variable.wanted & ~variable.observed
        where = Runner(None, threads), context.journal
        trial = trial_on_boxes(problem, codebook, *arrays, *where, goal.is_calibrating)
        del arrays
    if trial:
        attempt = _tried(trial, goal, context)
        context.progress.note("confirming the choice")
        method, ((trial, predictions), fresh) = attempt.method, trial.confirmed(attempt)
    elif goal.is_calibrating:
        raise XtcError(TOO_FEW)
    elif isinstance(method, Auto):
        method = Adaptive()

    if problem.is_in_memory and method.prefers_memory:
        outcome = _fit_gathered(method, problem, source(FLOAT32), threads, context)
    else:
        outcome = fit(method, replace(problem, is_in_memory=False, covariates={}), source, context)
    interpreter, half_width = Interpreter.of(problem, codebook, *fresh, goal), None
    if interpreter.widths:
        fills = blocks.like(outcome.estimate, variable.values)
        half_width = interpreter.widths.at(fills, depth(variable.observed, problem), problem)
    fill = interpreter.fill(outcome.estimate, half_width)
    finished = finisher.arrays(variable.values, variable.observed, variable.wanted, fill)
    errors = errors_of(trial, predictions, goal.snap) if trial and predictions is not None else None
    found = Estimation(finished, replace(outcome, estimate=None), method, *judged(errors, problem))
    return replace(found, calibration=interpreter.calibration(), draws=interpreter.draws)


def _tried(trial: Trial, goal: Goal, context: FitContext) -> Attempt:
    context.progress.note("fitting the hold-out")
    with process.tuned():
        if not isinstance(goal.method, Auto):
            return trial.attempt([goal.method])[0]
        pace = (
            search.pace_for(math.prod(trial.problem.shape))
            if trial.problem.is_in_memory
            else search.ON_AN_ENGINE
        )
        return search.search(trial, search.FAST if goal.is_fast else pace, context.progress).best


def _fit_gathered(
    method: Method, problem: Problem, given: Any, threads: int, context: FitContext
) -> Outcome:
    """In NumPy: here, or as one task on a cluster."""
    context.progress.note("filling")
    runner, whole = Runner(given), tuple(slice(0, n) for n in problem.shape[problem.lead :])
    used = {name: problem.covariates[name] for name in method.needed_covariates}
    lazy = given, problem.wanted, replace(problem, covariates=used).covariates_in(whole)
    data, wanted, covariates = dask.compute(*lazy)
    fits = Fits(data, replace(problem, wanted=wanted, covariates=covariates))
    if runner.client:
        [outcome] = runner.call("fit", [(_fit, fits, method, 1, context.journal)])
    else:
        outcome = _fit(fits, method, threads, context.journal)
    if isinstance(given, da.Array):
        outcome = replace(outcome, estimate=da.from_array(outcome.estimate, given.chunks, False))
    return replace(outcome, engine=runner.name)


def _fit(fits: Fits, method: Method, threads: int, journal: Journal) -> Outcome:
    with process.tuned_task():
        return fits.fit_on_threads(method, threads, journal)
