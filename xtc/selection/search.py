"""The search behind "auto": a race between settings of the adaptive model."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.adaptive.solver import PULL, is_coarse
from xtc.methods.composite import Blend
from xtc.progress import Watcher
from xtc.selection.trial import Attempt, Trial

HEAT_ITERATIONS, FINAL_ITERATIONS = 2, 3
SURVIVORS = 2
WORTH_A_CHANGE = 0.997
# A hold-out seldom holds the rare, huge counts on which the square root pays most.
RAW_COUNTS_HANDICAP = 1.05
STIFF = 0.9
EVEN_SHARE = 0.25
PARTS = 12  # of the hold-out, to judge how sure a blend's weights are
MOST_CELLS_FOR_WINDOWS = 300_000

OFFSETS_ALONE = Adaptive(noise=1, offsets=True)
NOISY = Adaptive(smoothness=0, detail=3, noise=0.2, offsets=True)

Change = dict[str, Any]


def search(trial: Trial, watcher: Watcher) -> Attempt:
    """Each change to an opening fit runs a short heat from its estimate. Those that help are
    combined and run on, and the best are fitted afresh, just as the whole tensor will be."""
    watcher.note("choosing settings (1/4)")
    exact = Adaptive(sqrt=_is_counts(trial), pull=0.0 if is_coarse(trial.problem) else None)
    *openings, offsets = trial.attempt([exact, NOISY, OFFSETS_ALONE])

    def promise(attempt: Attempt) -> float:
        """Offsets cost nothing to blend in, and they tame a fit that follows the noise."""
        loss = min(attempt.loss, _blended(trial, attempt, offsets).loss)
        return loss * RAW_COUNTS_HANDICAP ** (
            exact.sqrt and not cast(Adaptive, attempt.method).sqrt
        )

    start = min(openings, key=promise)
    usual = cast(Adaptive, start.method)

    watcher.note("choosing settings (2/4)")
    changes: list[Change] = [{}, *(_noisy_changes() if usual is NOISY else _changes(trial))]
    methods = [replace(usual, **change) for change in changes]
    control, *heats = trial.attempt(methods, [start] * len(methods), HEAT_ITERATIONS)
    ranked = sorted(zip(map(promise, heats), range(1, len(changes)), strict=True))
    helpful = [changes[n] for loss, n in ranked if loss < WORTH_A_CHANGE * promise(control)]

    watcher.note("choosing settings (3/4)")
    leaders = sorted([control, *heats], key=promise)[:SURVIVORS]
    entries = [(leader.method, leader) for leader in leaders]
    entries += [(replace(usual, **change), leaders[0]) for change in _combinations(helpful)]
    finals = trial.attempt([m for m, _ in entries], [a for _, a in entries], FINAL_ITERATIONS)
    best = min(finals, key=promise)

    watcher.note("choosing settings (4/4)")
    finalists = [m for m in (*_costly_variants(trial, best), best.method) if m != usual]
    fitted = [*trial.attempt(finalists), *openings, offsets]
    best = min(fitted, key=lambda attempt: attempt.loss)
    blends = [_blended(trial, *pair) for pair in itertools.combinations(fitted, 2)]
    worthwhile = [blend for blend in blends if _is_worthwhile(blend, best)]
    return min(worthwhile, key=lambda attempt: attempt.loss, default=best)


def _is_worthwhile(blend: Attempt, best: Attempt) -> bool:
    (_, first), (lesser, second) = cast(Blend, blend.method).members
    if lesser >= 0.1 and blend.loss < WORTH_A_CHANGE * best.loss:
        return True
    # When the hold-out cannot tell two fits apart, their mean is safer than either.
    is_close = blend.loss < best.loss / WORTH_A_CHANGE**3
    return lesser >= EVEN_SHARE and is_close and best.method in (first, second)


def _changes(trial: Trial) -> Iterator[Change]:
    problem = trial.problem
    ordered = ordered_axes(problem)
    shares = [0.0, 0.15, *([0.75] if ordered else [])]
    # Under a cloud far wider than any hidden piece, only other times say anything, and smoothness
    # alone would drop them for a gain that the hold-out overstates.
    if ordered and not (problem.times and trial.deep_share > 0.1):
        shares.append(1.0)
    yield from ({"smoothness": share} for share in shares)
    yield from ({"detail": detail} for detail in (0.02, 1e-4))
    if ordered:
        yield {"stiffness": STIFF}
    usual = sorted(space_axes(problem, ordered))
    for axes in dict.fromkeys(tuple(sorted(some)) for some in (ordered, ordered[:1])):
        if list(axes) != usual:
            yield {"smooth": [str(problem.dims[axis]) for axis in axes]}
    yield {"noise": 0.7}
    if _is_counts(trial):
        yield {"sqrt": False}


def _is_counts(trial: Trial) -> bool:
    """Counts start at about 0 and have a long tail, where they vary the most."""
    problem = trial.problem
    return bool(0 <= problem.least < 0.2 * problem.centre and np.mean(trial.truth**3) > 2)


def _noisy_changes() -> list[Change]:
    return [*({"detail": detail} for detail in (0.5, 10, 30)), {"noise": 0.6}, {"smoothness": 0.4}]


def _combinations(helpful: list[Change]) -> Iterator[Change]:
    """The best two, three and all of the changes that do not clash."""
    combined: Change = {}
    steps = []
    for change in helpful:
        if not combined.keys() & change.keys():
            steps.append(combined := combined | change)
    yield from (*steps[1:3], *steps[3:][-1:])


def _costly_variants(trial: Trial, best: Attempt) -> Iterator[Adaptive]:
    """Settings that cannot be judged from a warm start, where they stand a chance."""
    problem, method = trial.problem, cast(Adaptive, best.method)
    if method.smoothness == 1 and not method.stiffness:
        yield replace(method, stiffness=STIFF)
    if problem.symbols and is_coarse(problem):
        if best.loss * problem.scale < 0.9 * problem.symbols.step:
            yield Adaptive(
                min(method.smoothness, 0.4), method.smooth, method.stiffness, 3e-4, pull=PULL
            )
    elif np.prod(problem.shape) <= MOST_CELLS_FOR_WINDOWS:
        long = [n for n in space_axes(problem, ordered_axes(problem)) if problem.shape[n] >= 96]
        if len(long) == 2 and method.smoothness < 1:
            yield replace(
                method, window={str(problem.dims[n]): problem.shape[n] // 2 for n in long}
            )


def _blended(trial: Trial, first: Attempt, second: Attempt) -> Attempt:
    """By least squares, drawn toward equal weights as far as the hold-out's parts disagree."""
    toward = np.nan_to_num(second.predictions - first.predictions).astype(np.float64)
    gains, sizes = (
        np.array([part.sum() for part in np.array_split((trial.weights * toward * z).T, PARTS)])
        for z in (np.nan_to_num(trial.truth - first.predictions), toward)
    )
    total = max(sizes.sum(), 1e-30)
    fitted = gains.sum() / total
    doubt = ((gains - fitted * sizes) ** 2).sum() / total**2
    share = round(float(np.clip(0.5 + (fitted - 0.5) / (1 + doubt / 0.3**2), 0.02, 0.98)), 2)
    members = [(round(1 - share, 2), first.method), (share, second.method)]
    blend = Blend(cast(Any, tuple(sorted(members, key=lambda member: -member[0]))))
    predictions = first.predictions + share * toward
    return Attempt(blend, [], predictions, trial.loss(predictions))
