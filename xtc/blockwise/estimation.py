"""A variable's way through blocks: census, search, coarse fit, and the blocks themselves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xtc.blockwise.filling import CoarseFinish, Core, Filling, VariableFinish
from xtc.blockwise.level import Level
from xtc.blockwise.model import MANY_DEEP, USUAL, Coarse, Model, choose
from xtc.engine.blocks.graph import Sliceable
from xtc.engine.blocks.layout import Layout
from xtc.engine.blocks.passes import Arrays, Finished
from xtc.engine.blocks.store import Field
from xtc.engine.blocks.workspace import BlockJob, Workspace
from xtc.engine.loop import Findings, Outcome
from xtc.errors import XtcError
from xtc.labels.finishing import Finisher
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Method
from xtc.methods.composite import Auto, Blocked
from xtc.methods.problem import Problem
from xtc.tuning.calibration import Widths
from xtc.tuning.candidates import MOSTLY_SMOOTH, SMOOTH
from xtc.tuning.classes import coded
from xtc.tuning.fitting import FLOAT32, slowest
from xtc.tuning.goal import TOO_FEW, Estimation, Goal
from xtc.tuning.interpreter import Interpreter
from xtc.tuning.judging import judged

NO_ROOM_FOR_THE_WHOLE = (
    "one model of the whole tensor would do better, since {}, but it has no room. Raise memory "
    "(--memory), or point scratch (--scratch) at a larger disk."
)
DEFERRED = (
    "the result has no room in memory or on scratch, so each block is fitted whenever it is read. "
    "Pass store= to fit each once."
)


def estimate_in_blocks(
    variable: GappyVariable,
    problem: Problem,
    goal: Goal,
    workspace: Workspace,
    finisher: Finisher,
    fields_for: Callable[[Layout], Mapping[str, Field]],
) -> Estimation | str:
    """The result's arrays, or else why the whole tensor is to be fitted instead."""
    given = goal.method if isinstance(goal.method, Blocked) else None
    named = None if isinstance(goal.method, Auto) else goal.method
    codebook, problem = coded(variable, problem, goal.method)
    model = choose(Level.of(variable, problem, codebook, workspace), named, goal, workspace)
    if model.objection and workspace.plan.whole:
        return model.objection
    if goal.is_calibrating and not model.trial:
        raise XtcError(TOO_FEW)
    # The hold-out, and so an interval, depends on the effort.
    workspace = workspace.at(goal.level and (goal.level, goal.effort))
    model = _with_coarse_fit(model, given, replace(goal, calibration=None), workspace)

    interpreter = _interpreter(model, problem, goal)
    fields, tally = fields_for(model.layout), _Tally()
    finish = VariableFinish(interpreter, finisher, "observed" in fields)
    workspace = workspace.at(goal.snap, goal.bounds, str(finisher.blank), *goal.lifted_sides)
    arrays = _filled(model, finish, fields, interpreter.widths, workspace, tally)

    holdout, warnings = judged(model.errors(goal.snap), problem)
    if goal.is_fast and model.layout.count > 1 and model.has_skill:
        warnings = []  # so few samples cannot show that an interpolation would win everywhere
    is_deferred = not tally.count
    warnings += [*workspace.warnings, *[DEFERRED] * is_deferred]
    if model.objection:
        warnings.append(NO_ROOM_FOR_THE_WHOLE.format(model.objection))
    outcome, layout = tally.outcome(workspace.runner.name), _layout(model, named, tally)
    found = Estimation(arrays, outcome, model.choice, holdout, warnings, layout, is_deferred)
    return replace(found, calibration=interpreter.calibration(), draws=interpreter.draws)


def _interpreter(model: Model, problem: Problem, goal: Goal) -> Interpreter:
    """Its samples err in a wide hole as the coarse fit does, which no block's hold-out shows."""
    found = Interpreter.of(problem, model.level.codebook, model.trial, model.predictions, goal)
    coarse, census = model.coarse, model.census
    if not (found.ensemble and coarse and coarse.ensemble and coarse.errors):
        return found
    if not (errors := model.errors(goal.snap)):
        return found
    share = min(census.share("deep") * (coarse.errors.error / (errors.error or 1)) ** 2, 1)
    ensemble = found.ensemble.with_coarse(coarse.ensemble, census.factor, share)
    return replace(found, ensemble=ensemble)


def _layout(model: Model, named: Method | None, tally: "_Tally") -> dict[str, Any]:
    """For the report."""
    reason = "the tensor is large, and its structure local"
    if isinstance(named, Blocked):
        reason = "the choice says so"
    elif named:
        reason = "the method works on an array in memory"
    elif model.objection:
        reason = "the whole tensor would not fit the memory and the scratch disk"
    elif model.layout.count == 1:
        reason = "the tensor fits in one"
    with_gaps = int(np.count_nonzero(model.census.by_block.to_fill))
    return {
        "kind": "blocks",
        "reason": reason,
        "blocks": model.layout.count,
        "fitted": max(tally.fitted, with_gaps),
        "core": dict(zip(model.level.geometry.dims, model.layout.core, strict=True)),
        "coarse": bool(model.coarse),
    }


def _with_coarse_fit(
    model: Model, given: Blocked | None, goal: Goal, workspace: Workspace
) -> Model:
    """If any hole is deep enough. The coarse copy is filled just as the tensor is."""
    census = model.census
    if not census.share("deep"):
        return model
    workspace = workspace.at("coarse", model.layout.core, census.factor)
    level, recorded = census.coarse_level(model.level), given and given.coarse
    is_searched = not given and census.share("deep") >= MANY_DEEP
    method = None if is_searched else recorded or _plain(model.level.problem)
    coarse = choose(level, method, goal, workspace)
    coarse = _with_coarse_fit(coarse, given and (recorded or coarse.choice), goal, workspace)
    widths = ensemble = None
    if not level.codebook:
        interpreter = _interpreter(coarse, level.problem, goal)
        widths, ensemble = interpreter.widths, interpreter.ensemble
    codes = level.problem.shape[: -len(census.factor)]
    field = Field(level.problem.shape, (*codes, *coarse.layout.core), FLOAT32)
    fields = dict.fromkeys(["estimate", *["half_width"] * bool(widths)], field)
    arrays = _filled(coarse, CoarseFinish(bool(widths)), fields, widths, workspace, _Tally())
    fitted = Coarse(list(arrays.values()), coarse.choice, coarse.errors(False), ensemble)
    return replace(model, coarse=fitted)


def _plain(problem: Problem) -> Method:
    """For a coarse copy with too few holes to choose by."""
    is_layered = len(problem.shape) - problem.lead > 2 or problem.series_axis is not None
    return replace(MOSTLY_SMOOTH if is_layered else SMOOTH, iterations=USUAL)


def _filled(
    model: Model,
    finish: Callable[[np.ndarray | None, Core], Arrays],
    fields: Mapping[str, Field],
    widths: Widths | None,
    workspace: Workspace,
    tally: "_Tally",
) -> dict[str, Sliceable]:
    level, factor, coarse = model.level, model.census.factor, model.coarse
    settings = level.cells, len(level.inputs), level.problem, model.method, factor
    work = Filling(model.layout, *settings, widths, finish)
    tied = coarse.arrays if coarse else []
    job = BlockJob(
        "fitting the coarse copy" if level.is_coarse else "filling",
        model.layout,
        work,
        [*level.inputs, *(level.covariates[n] for n in model.method.needed_covariates), *tied],
        fields,
        [factor] * len(tied),
        keeping=None if level.is_coarse else workspace.plan.keeping,
    )
    return workspace.at("fill", model.choice.as_choice()).run(job, tally.add)


class _Tally:
    """Of the finished blocks, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.count = self.fitted = self.resumed = 0
        self.slowest: Outcome | None = None
        self.warnings: dict[str, None] = {}

    def add(self, finished: Finished) -> None:
        if not any(finished.block):  # a pass that begins again is counted anew
            self.count = self.fitted = self.resumed = 0
        self.count += 1
        self.fitted += finished.summary is not None
        self.resumed += finished.was_stored
        if outcome := finished.summary:
            self.slowest = slowest([self.slowest or outcome, outcome])
            self.warnings |= dict.fromkeys(outcome.findings.warnings)

    def outcome(self, engine: str) -> Outcome:
        """The slowest block's. `resumed` counts blocks."""
        outcome = self.slowest or Outcome(
            None, True, [], Findings({}, [], []), 0, 0.0, "", "float32"
        )
        findings = replace(outcome.findings, warnings=list(self.warnings))
        return replace(outcome, findings=findings, engine=engine, resumed=self.resumed)
