"""The search behind "auto" for blocks. With multigrid, a few iterations judge a setting afresh."""

from dataclasses import dataclass, replace
from typing import cast

from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes
from xtc.methods.base import Problem
from xtc.methods.composite import Blend
from xtc.system.progress import Progress
from xtc.tuning import candidates
from xtc.tuning.blending import blended
from xtc.tuning.candidates import FAST_ITERATIONS, OFFSETS_ALONE, STIFF, Change
from xtc.tuning.trial import Attempt, Trial

HEAT, USUAL, LONG = 5, 8, 16  # iterations
WORTH_A_CHANGE = 0.997
WORTH_TWICE_THE_TIME = 0.97
TAUT = 0.99  # a stiffness that keeps slopes going for a few cells
CLOSE, NEAR = 1.1, 1.3  # times the best error
EXACT = 1e-3  # an error, in standard deviations, that nothing need improve on


@dataclass(frozen=True)
class Found:
    best: Attempt
    low_rank_lag: float  # the error of the best opening without smoothness, over the best one's


def search_blocks(trial: Trial, is_fast: bool, is_coarse: bool, progress: Progress) -> Found:
    """A coarse copy is cheap to fit several times, and has few holes to judge by."""
    progress.note("choosing settings" + " (1/3)" * (not is_fast))
    settings = candidates.openings(trial, FAST_ITERATIONS if is_fast else HEAT)
    openings = _ranked(trial.attempt(_safe(trial, settings, is_coarse)))
    low_rank = next(each for each in openings if _settings(each).smoothness == 0)
    lag = low_rank.loss / max(openings[0].loss, 1e-12)
    if is_fast:
        return Found(
            _hedged(trial, openings[0], FAST_ITERATIONS) if is_coarse else openings[0], lag
        )

    progress.note("choosing settings (2/3)")
    start, second, *_ = (each for each in openings if each.method != OFFSETS_ALONE)
    usual, changes = _settings(start), _changes(trial, _settings(start))
    heats = trial.attempt([replace(usual, **change) for change in changes])
    ranked = sorted(zip((heat.loss for heat in heats), range(len(heats)), strict=True))
    helpful = [changes[n] for loss, n in ranked if loss < WORTH_A_CHANGE * start.loss]

    progress.note("choosing settings (3/3)")
    finals = [
        replace(usual, **c) for c in (*(helpful[:1] or [{}]), *candidates.combinations(helpful))
    ]
    finals += [_settings(second)] * (second.loss < NEAR * start.loss)  # some settings start slowly
    fitted = _ranked(trial.attempt([replace(final, iterations=USUAL) for final in finals]))
    best = _ranked([_run_longer(trial, fitted[0]), *openings])[0]
    if is_coarse:
        return Found(_hedged(trial, best, USUAL), lag)
    return Found(_with_a_partner(trial, best, [*openings, *heats, *fitted]), lag)


def _safe(trial: Trial, settings: list[Adaptive], is_coarse: bool) -> list[Adaptive]:
    """Under a cloud far wider than any hidden piece, only other times say anything.

    Smoothness alone would drop them, for a gain that the hold-out overstates.
    """
    has_deep_clouds = is_coarse or trial.deep_share > candidates.MANY_DEEP
    if not (has_deep_clouds and _has_many_times(trial.problem)):
        return settings
    return [each for each in settings if each.smoothness < 1]


def _has_many_times(problem: Problem) -> bool:
    return len(problem.shape) > 2 and any(problem.shape[axis] > 1 for axis in problem.times)


def _run_longer(trial: Trial, best: Attempt) -> Attempt:
    """For as long as that pays, and with a pull to the alphabet if that does."""
    for iterations in (LONG, None) if best.loss > EXACT else ():
        [longer] = trial.attempt([replace(_settings(best), iterations=iterations)])
        if not longer.loss < WORTH_TWICE_THE_TIME * best.loss:
            break
        best = longer
    pulled = candidates.with_pull(trial, best)
    return _ranked([best, *trial.attempt([pulled] if pulled else [])])[0]


def _with_a_partner(trial: Trial, best: Attempt, others: list[Attempt]) -> Attempt:
    """Blended with the fit whose errors best offset its own, if that repays a second fit."""
    others = [each for each in others if each.method != best.method]
    others.sort(key=lambda other: blended(trial, best, other).loss)
    again = [replace(_settings(other), iterations=USUAL) for other in others[:2]]
    partners = [others[0], *trial.attempt(again)]
    blend = _ranked([blended(trial, best, partner) for partner in partners])[0]
    return blend if blend.loss < WORTH_TWICE_THE_TIME * best.loss else best


def _hedged(trial: Trial, best: Attempt, iterations: int) -> Attempt:
    """The mean of the best and two safe settings, unless the hold-out speaks against that.

    Its few holes are shallower than the deepest real ones, where a bold setting goes far wrong.
    """
    problem, plain = trial.problem, Adaptive(sqrt=_settings(best).sqrt, iterations=iterations)
    if _has_many_times(problem):
        dims = [str(problem.dims[axis]) for axis in sorted(ordered_axes(problem))]
        safe = [replace(plain, smoothness=share, smooth=dims, detail=0.02) for share in (0.4, 0.8)]
    else:
        safe = [replace(plain, smoothness=1.0, stiffness=each) for each in (STIFF, TAUT)]
    others = trial.attempt(safe)
    near = [each for each in others if each.method != best.method and each.loss < NEAR * best.loss]
    members = [best, *near]
    predictions = sum(each.predictions for each in members[1:]) + best.predictions
    predictions = predictions / len(members)
    blend = Blend(tuple((1 / len(members), _settings(each)) for each in members))
    mean = Attempt(blend, [], predictions, trial.loss(predictions))
    return mean if near and mean.loss < CLOSE * best.loss else best


def _ranked(attempts: list[Attempt]) -> list[Attempt]:
    return sorted(attempts, key=lambda attempt: attempt.loss)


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
