"""The search behind "auto" for blocks. With multigrid, a few iterations judge a setting afresh."""

from dataclasses import dataclass, replace
from typing import cast

from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes
from xtc.methods.composite import Blend
from xtc.progress import Watcher
from xtc.selection import candidates
from xtc.selection.blending import blended
from xtc.selection.candidates import FAST_ITERATIONS, OFFSETS_ALONE, STIFF, Change
from xtc.selection.trial import Attempt, Trial

HEAT, USUAL, LONG = 5, 8, 16  # iterations
WORTH_A_CHANGE = 0.997
WORTH_TWICE_THE_TIME = 0.97
TAUT = 0.99  # a stiffness that keeps slopes going for a few cells
NEAR = 1.2  # times the best error
EXACT = 1e-3  # an error, in standard deviations, that nothing need improve on


@dataclass(frozen=True)
class Found:
    best: Attempt
    low_rank_lag: float  # the error of the best opening without smoothness, over the best one's


def search_blocks(trial: Trial, is_fast: bool, is_coarse: bool, watcher: Watcher) -> Found:
    """A coarse copy is cheap to fit several times, and has few holes to judge by."""
    watcher.note("choosing settings" + " (1/3)" * (not is_fast))
    openings = trial.attempt(candidates.openings(trial, FAST_ITERATIONS if is_fast else HEAT))
    best = _best(openings)
    low_rank = _best([each for each in openings if _settings(each).smoothness == 0])
    lag = low_rank.loss / max(best.loss, 1e-12)
    if is_fast:
        return Found(_hedged(trial, best, openings) if is_coarse else best, lag)

    watcher.note("choosing settings (2/3)")
    start = _best([each for each in openings if each.method != OFFSETS_ALONE])
    usual, changes = _settings(start), _changes(trial, _settings(start))
    heats = trial.attempt([replace(usual, **change) for change in changes])
    ranked = sorted(zip((heat.loss for heat in heats), range(len(heats)), strict=True))
    helpful = [changes[n] for loss, n in ranked if loss < WORTH_A_CHANGE * start.loss]

    watcher.note("choosing settings (3/3)")
    finals = [*(helpful[:1] or [{}]), *candidates.combinations(helpful)]
    best = _best(trial.attempt([replace(usual, **change, iterations=USUAL) for change in finals]))
    for iterations in (LONG, None):
        [longer] = trial.attempt([replace(_settings(best), iterations=iterations)])
        if best.loss < EXACT or not longer.loss < WORTH_TWICE_THE_TIME * best.loss:
            break
        best = longer
    if pulled := candidates.with_pull(trial, best):
        best = _best([best, *trial.attempt([pulled])])
    best = _best([best, *openings])
    if is_coarse:
        tense = [
            Adaptive(1.0, stiffness=each, sqrt=usual.sqrt, iterations=USUAL)
            for each in (STIFF, TAUT)
        ]
        return Found(_hedged(trial, best, trial.attempt(tense)), lag)
    others = (each for each in (*openings, *heats) if each is not best)
    blend = _best([blended(trial, best, other) for other in others])
    return Found(blend if blend.loss < WORTH_TWICE_THE_TIME * best.loss else best, lag)


def _hedged(trial: Trial, best: Attempt, others: list[Attempt]) -> Attempt:
    """The plain mean of the best and those near it, unless the hold-out speaks against that."""
    near = [each for each in others if each.method != best.method and each.loss < NEAR * best.loss]
    members = [best, *sorted(near, key=lambda each: each.loss)[:2]]
    predictions = sum(each.predictions for each in members[1:]) + best.predictions
    predictions = predictions / len(members)
    blend = Blend(tuple((1 / len(members), _settings(each)) for each in members))
    mean = Attempt(blend, [], predictions, trial.loss(predictions))
    return mean if near and WORTH_TWICE_THE_TIME * mean.loss < best.loss else best


def _best(attempts: list[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.loss)


def _settings(attempt: Attempt) -> Adaptive:
    return cast(Adaptive, attempt.method)


def _changes(trial: Trial, usual: Adaptive) -> list[Change]:
    if usual.noise:
        return candidates.noisy_changes()
    changes: list[Change] = [{"noise": 0.7}]
    if usual.smoothness < 1 or len(trial.problem.shape) > 2:  # or else nothing is learnt
        changes += [{"detail": 0.02}, {"detail": 1e-4}]
    if usual.smoothness and ordered_axes(trial.problem):
        shares = (0.15, 0.6) if usual.smoothness < 0.5 else (0.6, 0.93)
        changes += [{"smoothness": share} for share in shares]
        changes += [{"stiffness": each} for each in (0.0, STIFF, TAUT, 1.0)]
        changes += candidates.other_smooth_dims(trial)
    else:
        changes.append({"smoothness": 0.15})
    changes += [{"sqrt": False}] * usual.sqrt
    return [change for change in changes if replace(usual, **change) != usual]
