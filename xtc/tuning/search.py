"""The search behind "auto": a race between settings of the adaptive model."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.adaptive.solver import is_coarse
from xtc.methods.composite import Blend
from xtc.system.progress import Progress
from xtc.tuning.blending import blended
from xtc.tuning.candidates import (
    MANY_DEEP,
    NOISY,
    OFFSETS_ALONE,
    STIFF,
    Change,
    combinations,
    is_counts,
    noisy_changes,
    other_smooth_dims,
    with_pull,
)
from xtc.tuning.trial import Attempt, Trial

HEAT_ITERATIONS, FINAL_ITERATIONS = 2, 3
SURVIVORS = 2
WORTH_A_CHANGE = 0.997
# A hold-out seldom holds the rare, huge counts on which the square root pays most.
RAW_COUNTS_HANDICAP = 1.05
EVEN_SHARE = 0.25
MOST_CELLS_FOR_WINDOWS = 300_000


def search(trial: Trial, progress: Progress) -> Attempt:
    """Each change to an opening fit runs a short heat from its estimate. Those that help are
    combined and run on, and the best are fitted afresh, just as the whole tensor will be."""
    progress.note("choosing settings (1/4)")
    exact = Adaptive(sqrt=is_counts(trial), pull=0.0 if is_coarse(trial.problem) else None)
    if len(trial.problem.shape) == 1:  # a lone series has no low rank
        exact = replace(exact, smoothness=1.0)
    *openings, offsets = trial.attempt([exact, NOISY, OFFSETS_ALONE])

    def blended_loss(attempt: Attempt) -> float:
        """Offsets cost nothing to blend in, and they tame a fit that follows the noise."""
        loss = min(attempt.loss, blended(trial, attempt, offsets).loss)
        return loss * RAW_COUNTS_HANDICAP ** (
            exact.sqrt and not cast(Adaptive, attempt.method).sqrt
        )

    start = min(openings, key=blended_loss)
    usual = cast(Adaptive, start.method)

    progress.note("choosing settings (2/4)")
    changes: list[Change] = [{}, *(noisy_changes() if usual is NOISY else _changes(trial))]
    methods = [replace(usual, **change) for change in changes]
    control, *heats = trial.attempt(methods, [start] * len(methods), HEAT_ITERATIONS)
    ranked = sorted(zip(map(blended_loss, heats), range(1, len(changes)), strict=True))
    helpful = [changes[n] for loss, n in ranked if loss < WORTH_A_CHANGE * blended_loss(control)]

    progress.note("choosing settings (3/4)")
    leaders = sorted([control, *heats], key=blended_loss)[:SURVIVORS]
    entries = [(leader.method, leader) for leader in leaders]
    entries += [(replace(usual, **change), leaders[0]) for change in combinations(helpful)]
    finals = trial.attempt([m for m, _ in entries], [a for _, a in entries], FINAL_ITERATIONS)
    best = min(finals, key=blended_loss)

    progress.note("choosing settings (4/4)")
    finalists = [m for m in (*_costly_variants(trial, best), best.method) if m != usual]
    fitted = [*trial.attempt(finalists), *openings, offsets]
    best = min(fitted, key=lambda attempt: attempt.loss)
    blends = [blended(trial, *pair) for pair in itertools.combinations(fitted, 2)]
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
    if ordered and not (problem.times and trial.deep_share > MANY_DEEP):
        shares.append(1.0)
    yield from ({"smoothness": share} for share in shares)
    yield from ({"detail": detail} for detail in (0.02, 1e-4))
    if ordered:
        yield {"stiffness": STIFF}
    yield from other_smooth_dims(trial)
    yield {"noise": 0.7}
    if is_counts(trial):
        yield {"sqrt": False}


def _costly_variants(trial: Trial, best: Attempt) -> Iterator[Adaptive]:
    """Settings that cannot be judged from a warm start, where they stand a chance."""
    problem, method = trial.problem, cast(Adaptive, best.method)
    if method.smoothness == 1 and not method.stiffness:
        yield replace(method, stiffness=STIFF)
    if problem.symbols and is_coarse(problem):
        yield from filter(None, [with_pull(trial, best)])
    elif np.prod(problem.shape) <= MOST_CELLS_FOR_WINDOWS:
        long = [n for n in space_axes(problem, ordered_axes(problem)) if problem.shape[n] >= 96]
        if len(long) == 2 and method.smoothness < 1:
            yield replace(
                method, window={str(problem.dims[n]): problem.shape[n] // 2 for n in long}
            )
