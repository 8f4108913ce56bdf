"""A variable's way through blocks: census, search, coarse fit, and the blocks themselves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from xtc.blockwise import layouts
from xtc.blockwise.census import Census, take_census
from xtc.blockwise.filling import DETAIL_DEPTH, CoarseFinish, Core, Filling, VariableFinish
from xtc.blockwise.level import Level
from xtc.blockwise.search import USUAL, search_blocks
from xtc.blockwise.trial import FAST, NORMAL, BlockTrial, sampled_trial
from xtc.blockwise.verdict import SPARSE, why_not_blocks
from xtc.engine.block_store import Field
from xtc.engine.blocks import Arrays, Finished
from xtc.engine.graph import Sliceable
from xtc.engine.layout import Layout
from xtc.engine.loop import Findings, Outcome
from xtc.engine.workspace import Job, Workspace
from xtc.errors import XtcError
from xtc.labels.finishing import Finisher
from xtc.labels.variable import GappyVariable
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Iterative, Method, Problem
from xtc.methods.composite import Blend, Blocked
from xtc.options import Options
from xtc.selection.classes import coded
from xtc.selection.estimation import TOO_FEW, Estimation
from xtc.selection.fitting import FLOAT32, slowest
from xtc.selection.judging import Errors, Interpreter, calibrated_widths, errors_of, judged

WORTH_A_SEARCH = 0.01  # the share of the gaps that lie deep enough to need the coarse fit


@dataclass(frozen=True)
class Coarse:
    """The coarse fit."""

    arrays: list[Sliceable]  # the estimate, and for an interval its half-width
    choice: Blocked
    errors: Errors | None


@dataclass(frozen=True)
class Model:
    """All that is settled for one level before its blocks are fitted."""

    level: Level
    layout: Layout
    census: Census
    method: Method
    trial: BlockTrial | None
    predictions: np.ndarray | None  # on the hold-out
    objection: str | None = None  # why one model of the whole would be better
    coarse: Coarse | None = None

    @property
    def choice(self) -> Blocked:
        core, halo, factor = layouts.by_dim(self.level.geometry, self.layout, self.census.factor)
        method = cast(Iterative | Blend, self.method)
        return Blocked(method, core, halo, factor, self.coarse.choice if self.coarse else None)

    def errors(self, snap: bool) -> Errors | None:
        """On the hold-out. Holes deeper than any in a block add the coarse fit's error."""
        if not self.trial or self.predictions is None:
            return None
        errors = errors_of(self.trial, self.predictions, snap)
        if not (self.coarse and self.coarse.errors):
            return errors
        detail = errors_of(self.trial.shallower_than(DETAIL_DEPTH), self.predictions, snap)
        return errors.at_least(detail, self.coarse.errors, self.census.share("deep"))


def estimate_in_blocks(
    variable: GappyVariable,
    problem: Problem,
    options: Options,
    workspace: Workspace,
    finisher: Finisher,
    fields_for: Callable[[Layout], Mapping[str, Field]],
) -> Estimation | str:
    """The result's arrays, or else why the whole tensor is to be fitted instead."""
    asked = options.method if isinstance(options.method, Blocked) else None
    codebook, problem = coded(variable, problem, options.method)
    level = Level.of(variable, problem, codebook, workspace)
    model = _chosen(level, asked, None, options, workspace)
    reason = "the choice says so" if asked else "the tensor is large, and its structure local"
    if model.layout.count == 1:
        reason = reason if asked else "the tensor fits in one"
    if model.objection and workspace.plan.whole:
        return model.objection
    if model.objection:
        reason = "the whole tensor would not fit the memory and the scratch disk"
        workspace.warnings.append(
            f"one model of the whole tensor would do better, since {model.objection}, but it has "
            "no room. Raise memory (--memory), or point scratch (--scratch) at a larger disk."
        )
    if options.interval and not model.trial:
        raise XtcError(TOO_FEW)
    model = _with_coarse_fit(model, asked, options, workspace)

    interpreter = Interpreter.of(problem, codebook, model.trial, model.predictions, options)
    fields = fields_for(model.layout)
    finish = VariableFinish(interpreter, finisher, "observed" in fields)
    asked_for = options.snap, options.interval, options.bounds, repr(finisher.blank)
    tally = _Tally()
    arrays = _filled(
        model, finish, fields, bool(interpreter.widths), workspace.at(asked_for), tally
    )
    holdout, warnings = judged(model.errors(options.snap), problem)
    layout = {
        "kind": "blocks",
        "reason": reason,
        "blocks": model.layout.count,
        "fitted": tally.fitted
        if tally.count
        else int(np.count_nonzero(model.census.by_block.to_fill)),
        "core": dict(zip(level.geometry.dims, model.layout.core, strict=True)),
        "coarse": bool(model.coarse),
    }
    outcome = tally.outcome(workspace.runner.name)
    warnings += workspace.warnings
    if is_deferred := not tally.count:
        warnings.append(
            "the result has no room in memory or on scratch, so each block is fitted whenever it "
            "is read. Pass store= to fit each once."
        )
    return Estimation(arrays, outcome, model.choice, holdout, warnings, layout, is_deferred)


def _chosen(
    level: Level,
    asked: Blocked | None,
    method: Method | None,
    options: Options,
    workspace: Workspace,
) -> Model:
    """The layout and the method: as asked, or else suited to the level and searched for."""
    geometry, is_fast = level.geometry, options.is_fast
    layout, factor = (
        layouts.of_choice(asked, geometry) if asked else layouts.suited(geometry, is_fast)
    )
    census = take_census(level, layout, factor, workspace)
    method, trial = asked.method if asked else method, None
    if options.interval or not method:
        workspace.watcher.note("sampling blocks")
        effort = FAST if is_fast else NORMAL
        trial = sampled_trial(level, layout, census, effort, workspace)
    if not trial:
        objection = None if method or layout.count == 1 else SPARSE
        return Model(
            level, layout, census, method or Adaptive(iterations=USUAL), None, None, objection
        )
    if census.share("hollow") >= WORTH_A_SEARCH:  # deeper cells will follow the coarse fit
        trial = trial.shallower_than(2 * max(factor))
    if method:
        workspace.watcher.note("fitting the hold-out")
        return Model(level, layout, census, method, trial, trial.attempt([method])[0].predictions)
    found, objection = search_blocks(trial, is_fast, level.is_coarse, workspace.watcher), None
    if not level.is_coarse:
        objection = why_not_blocks(level, layout, census, trial, found, is_fast, workspace)
    return Model(level, layout, census, found.best.method, trial, found.best.predictions, objection)


def _with_coarse_fit(
    model: Model, asked: Blocked | None, options: Options, workspace: Workspace
) -> Model:
    """If any hole is deep enough. The coarse copy is filled just as the tensor is."""
    census = model.census
    if not census.share("deep"):
        return model
    workspace = workspace.at("coarse", model.layout.core, census.factor)
    level, asked_coarse = census.coarse_level(model.level), asked and asked.coarse
    is_searched = not asked and census.share("deep") >= WORTH_A_SEARCH
    method = None if is_searched else _without_pull(model.method)
    coarse = _chosen(level, asked_coarse, method, options, workspace)
    coarse = _with_coarse_fit(coarse, asked and (asked_coarse or coarse.choice), options, workspace)
    widths = None
    if options.interval and coarse.trial and coarse.predictions is not None and not level.codebook:
        widths = calibrated_widths(coarse.trial, coarse.predictions, options.interval)
    codes = level.problem.shape[: -len(census.factor)]
    field = Field(level.problem.shape, (*codes, *coarse.layout.core), FLOAT32)
    fields = dict.fromkeys(["estimate", *["half_width"] * bool(widths)], field)
    where = workspace.at(options.interval)
    arrays = _filled(coarse, CoarseFinish(widths), fields, bool(widths), where, _Tally())
    return replace(model, coarse=Coarse(list(arrays.values()), coarse.choice, coarse.errors(False)))


def _without_pull(method: Method) -> Method:
    """Means are not on the alphabet."""
    if isinstance(method, Blend):
        return Blend(tuple((w, cast(Iterative, _without_pull(m))) for w, m in method.members))
    if isinstance(method, Adaptive) and method.pull:
        return replace(method, pull=0.0, iterations=USUAL)
    return method


def _filled(
    model: Model,
    finish: Callable[[np.ndarray | None, Core], Arrays],
    fields: Mapping[str, Field],
    needs_depths: bool,
    workspace: Workspace,
    tally: "_Tally",
) -> dict[str, Sliceable]:
    level, factor, coarse = model.level, model.census.factor, model.coarse
    settings = level.cells, len(level.inputs), level.problem, model.method, factor
    work = Filling(model.layout, *settings, needs_depths, finish)
    tied = coarse.arrays if coarse else []
    job = Job(
        "fitting the coarse copy" if level.is_coarse else "filling",
        model.layout,
        work,
        [*level.inputs, *tied],
        fields,
        [factor] * len(tied),
        keeping=None if level.is_coarse else workspace.plan.keeping,
    )
    # The hold-out, and so an interval, depends on the effort.
    samples = model.trial and [sample.data.shape for sample in model.trial.samples]
    return workspace.at("fill", model.choice._as_choice(), needs_depths and samples).run(
        job, tally.add
    )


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
