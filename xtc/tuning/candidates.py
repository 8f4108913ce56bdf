"""Settings of the adaptive model that the searches try."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.adaptive.solver import PULL, is_coarse
from xtc.tuning.trial import Attempt, Trial

STIFF = 0.9
MANY_DEEP = 0.1  # a share of the gaps, in the last bin of depth
FAST_ITERATIONS = 4

OFFSETS_ALONE = Adaptive(noise=1, offsets=True)
NOISY = Adaptive(smoothness=0, detail=3, noise=0.2, offsets=True)

Change = dict[str, Any]


def openings(trial: Trial, iterations: int) -> list[Adaptive]:
    """A few unlike settings, each with so many iterations."""
    pull = 0.0 if trial.problem.symbols else None
    exact = Adaptive(sqrt=is_counts(trial), pull=pull, iterations=iterations)
    shares: list[Change] = [{}, {"smoothness": 0.0}]
    if ordered_axes(trial.problem):
        shares += [{"smoothness": share, "stiffness": STIFF} for share in (0.8, 1.0)]
    noisy = replace(NOISY, iterations=iterations)
    return [*(replace(exact, **change) for change in shares), noisy, OFFSETS_ALONE]


def other_smooth_dims(trial: Trial) -> Iterator[Change]:
    problem, ordered = trial.problem, ordered_axes(trial.problem)
    usual = sorted(space_axes(problem, ordered))
    for axes in dict.fromkeys(tuple(sorted(some)) for some in (ordered, ordered[:1])):
        if list(axes) != usual:
            yield {"smooth": [str(problem.dims[axis]) for axis in axes]}


def with_pull(trial: Trial, best: Attempt) -> Adaptive | None:
    """A pull to the alphabet, if the errors are small enough for it to find the right symbols."""
    problem, method = trial.problem, cast(Adaptive, best.method)
    if not (problem.symbols and is_coarse(problem)):
        return None
    if best.loss * problem.scale >= 0.9 * problem.symbols.step:
        return None
    return Adaptive(min(method.smoothness, 0.4), method.smooth, method.stiffness, 3e-4, pull=PULL)


def is_counts(trial: Trial) -> bool:
    """Counts start at about 0 and have a long tail, where they vary the most."""
    problem = trial.problem
    return bool(0 <= problem.least < 0.2 * problem.centre and np.mean(trial.truth**3) > 2)


def noisy_changes() -> list[Change]:
    return [*({"detail": detail} for detail in (0.5, 10, 30)), {"noise": 0.6}, {"smoothness": 0.4}]


def combinations(helpful: list[Change]) -> Iterator[Change]:
    """The best two, three and all of the changes that do not clash."""
    combined: Change = {}
    steps = []
    for change in helpful:
        if not combined.keys() & change.keys():
            steps.append(combined := combined | change)
    yield from (*steps[1:3], *steps[3:][-1:])
