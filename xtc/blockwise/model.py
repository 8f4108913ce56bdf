"""What is settled for a level before its blocks are fitted: the layout, and the method."""

from dataclasses import dataclass

import numpy as np

from xtc.blockwise import layouts
from xtc.blockwise.census import Census, take_census
from xtc.blockwise.filling import DETAIL_DEPTH
from xtc.blockwise.level import Level
from xtc.blockwise.trial import FAST, NORMAL, sampled_trial
from xtc.blockwise.verdict import SPARSE, beats_the_mean, why_not_blocks
from xtc.engine.blocks.graph import Sliceable
from xtc.engine.blocks.layout import Layout
from xtc.engine.blocks.workspace import Workspace
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method
from xtc.methods.composite import Blocked
from xtc.tuning import search
from xtc.tuning.ensemble import Ensemble
from xtc.tuning.goal import Goal
from xtc.tuning.judging import Errors, errors_of
from xtc.tuning.trial import Trial

USUAL = 8  # iterations, where there is no hold-out to choose by
MANY_DEEP = 0.01  # the share of the gaps that must follow the coarse fit for it to matter much


@dataclass(frozen=True)
class Coarse:
    """The coarse fit."""

    arrays: list[Sliceable]  # the estimate, and for an interval its half-width
    choice: Blocked
    errors: Errors | None
    ensemble: Ensemble | None


@dataclass(frozen=True)
class Model:
    level: Level
    layout: Layout
    census: Census
    method: Method
    trial: Trial | None = None
    predictions: np.ndarray | None = None  # on the hold-out
    objection: str | None = None  # why one model of the whole would be better
    coarse: Coarse | None = None

    @property
    def choice(self) -> Blocked:
        core, halo, factor = layouts.by_dim(self.level.geometry, self.layout, self.census.factor)
        return Blocked(self.method, core, halo, factor, self.coarse.choice if self.coarse else None)

    @property
    def has_skill(self) -> bool:
        trial, predictions = self.trial, self.predictions
        return bool(trial and predictions is not None and beats_the_mean(trial, predictions))

    def errors(self, snap: bool) -> Errors | None:
        """On the hold-out. Holes deeper than any in a block add the coarse fit's error."""
        if not self.trial or self.predictions is None:
            return None
        errors = errors_of(self.trial, self.predictions, snap)
        if not (self.coarse and self.coarse.errors):
            return errors
        detail = errors_of(self.trial.shallower_than(DETAIL_DEPTH), self.predictions, snap)
        return errors.at_least(detail, self.coarse.errors, self.census.share("deep"))


def choose(level: Level, given: Method | None, goal: Goal, workspace: Workspace) -> Model:
    """Takes the layout and the method from `given` as far as it has them, and finds the rest."""
    is_fast, method = goal.is_fast, given
    if isinstance(given, Blocked):
        method, (layout, factor) = given.method, layouts.of_choice(given, level.geometry)
    else:
        layout, factor = layouts.suited(level.geometry, is_fast)
    census = take_census(level, layout, factor, workspace)
    if method and not goal.is_calibrating:
        return Model(level, layout, census, method)
    workspace.progress.note("sampling blocks")
    if not (trial := sampled_trial(level, layout, census, FAST if is_fast else NORMAL, workspace)):
        objection = None if method or layout.count == 1 else SPARSE
        method = method or Adaptive(iterations=USUAL)
        return Model(level, layout, census, method, objection=objection)
    if census.share("hollow") >= MANY_DEEP:  # deeper cells will follow the coarse fit
        trial = trial.shallower_than(2 * max(factor))
    if method:
        workspace.progress.note("fitting the hold-out")
        return Model(level, layout, census, method, trial, trial.attempt([method])[0].predictions)
    pace = search.FAST if is_fast else search.LARGE
    if level.is_coarse:  # which is cheap to fit several times, and has few holes to judge by
        pace = search.FAST_AND_SMALL if is_fast else search.COARSE
    found, objection = search.search(trial, pace, workspace.progress), None
    if not level.is_coarse:
        objection = why_not_blocks(level, layout, census, trial, found, is_fast, workspace)
    return Model(level, layout, census, found.best.method, trial, found.best.predictions, objection)
