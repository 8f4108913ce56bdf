"""The models and settings that the search tries."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xtc.errors import XtcError, warn
from xtc.kernels import stencil
from xtc.methods import trees
from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.adaptive.solver import PULL, PULL_SCHEDULE, is_coarse
from xtc.methods.base import Fitter, Method
from xtc.methods.neighbours import Neighbours
from xtc.methods.problem import Problem
from xtc.methods.spectral import Spectral
from xtc.methods.trees import Trees
from xtc.tuning.relevance import Link
from xtc.tuning.trial import Trial

STIFF = 0.9
ALIKE = 0.93
FEW_SERIES = 12  # each of which may have trees of its own
MOST_CROSSED = 3  # covariates in a cross-spectrum
MAP_WINDOWS, WINDOWS_IN_A_SERIES = (32, 64), 6

LOW_RANK = Adaptive(smoothness=0, pull=0.0)
MIXED = Adaptive(pull=0.0)
SMOOTH = Adaptive(smoothness=1, stiffness=STIFF, pull=0.0)
MOSTLY_SMOOTH = replace(SMOOTH, smoothness=0.8)
NOISY = Adaptive(smoothness=0, detail=3, noise=0.2, offsets=True)
OFFSETS_ALONE = Adaptive(noise=1, offsets=True)

Change = dict[str, Any]


def openings(problem: Problem, iterations: int) -> list[Adaptive]:
    """A few unlike settings of the adaptive model."""
    smooth = [MOSTLY_SMOOTH, SMOOTH] if ordered_axes(problem) else []
    found = [MIXED, LOW_RANK, *smooth, NOISY, OFFSETS_ALONE]
    if len(problem.shape) == 1:  # a lone series has no low rank
        found = [replace(SMOOTH, stiffness=0.0), SMOOTH, replace(SMOOTH, stiffness=0.0, noise=0.7)]
    return [replace(each, iterations=iterations) for each in found]


def changes(problem: Problem, usual: Adaptive, loss: float) -> list[Change]:
    """Each alters one setting of the model that has that loss."""
    if usual.offsets:
        return [{"detail": 0.7}, {"detail": 12}, {"noise": 0.6}, {"smoothness": 0.4}]
    found: list[Change] = [{"noise": 0.7}]
    if usual.smoothness < 1 or len(problem.shape) > 2:  # or else nothing is learnt
        found += [{"detail": 0.02}, {"detail": min(1e-4, max(float(f"{loss**2 / 10:.0e}"), 1e-7))}]
    if usual.smoothness < 0.5:
        found.append({"smoothness": 0.15})
    if usual.smoothness and (ordered := ordered_axes(problem)):
        found.append({"stiffness": 1.0 if usual.stiffness else STIFF})
        found += [{"stiffness": 0.0}] * (usual.smoothness == 1)
        options = [ordered, *[ordered[:1]] * (usual.smoothness < 0.5)]
        for axes in dict.fromkeys(tuple(sorted(some)) for some in options):
            if list(axes) != sorted(space_axes(problem, ordered)):
                found.append({"smooth": [str(problem.dims[axis]) for axis in axes]})
    return [change for change in found if replace(usual, **change) != usual]


def in_windows(problem: Problem, usual: Adaptive) -> list[Change]:
    """For a map or an image, on which low rank holds best locally."""
    long = [n for n in space_axes(problem, ordered_axes(problem)) if problem.shape[n] >= 96]
    if len(long) < 2 or usual.smoothness > 0.5 or usual.offsets:
        return []
    return [{"window": {str(problem.dims[n]): problem.shape[n] // 2 for n in long}}]


def with_pull(trial: Trial, method: Adaptive, error: float) -> list[Adaptive]:
    """A pull to the alphabet, if the errors are small enough for it to find the right symbols."""
    problem = trial.problem
    if not (problem.symbols and is_coarse(problem)):
        return []
    if error * problem.scale >= 0.9 * problem.symbols.step:
        return []
    pulled = Adaptive(min(method.smoothness, 0.4), method.smooth, method.stiffness, 3e-4, pull=PULL)
    return [replace(pulled, iterations=2 * PULL_SCHEDULE if problem.is_in_memory else None)]


def spectra(fits: Fitter, first: Spectral, links: Sequence[Link]) -> Iterator[Spectral]:
    """Stationary along every dim whose neighbours are alike, or across space; with covariates."""
    problem = fits.problem
    ordered = [axis for axis in ordered_axes(problem) if _are_alike(fits.data, axis)]
    if not ordered:
        return
    if ordered != ordered_axes(problem):
        first = replace(first, along=[str(problem.dims[axis]) for axis in sorted(ordered[:3])])
    yield first
    if len(space := space_axes(problem, ordered)) < len(ordered):
        yield replace(first, along=[str(problem.dims[axis]) for axis in sorted(space)])
    if names := [link.name for link in links if link.strength and link.is_full][:MOST_CROSSED]:
        yield replace(first, covariates=names)


def _are_alike(data: np.ndarray, axis: int) -> bool:
    """Whether slices are closer to their neighbours than to others, as a stack of faces is not."""
    length = data.shape[axis]
    shuffled = data.take(np.random.default_rng(0).permutation(length), axis)
    (near, pairs), (far, others) = (
        stencil.roughness(each, None, axis) for each in (data, shuffled)
    )
    return bool(min(pairs, others) < 30 or near / pairs < ALIKE * far / others)


def windows(problem: Problem, method: Spectral) -> list[Spectral]:
    """The likeliest size first."""
    axes = space_axes(problem, sorted(method.axes(problem), key=lambda n: -problem.shape[n]))
    sizes: Sequence[int] = MAP_WINDOWS
    if len(axes) == 1:
        sizes = [2 ** round(math.log2(max(problem.shape[axes[0]] / WINDOWS_IN_A_SERIES, 64)))]
    lengths = ({str(problem.dims[n]): s for n in axes if problem.shape[n] >= 3 * s} for s in sizes)
    return [replace(method, window=dict(each.items())) for each in lengths if each]


def specialists(problem: Problem, links: Sequence[Link], loss: float) -> Iterator[Method]:
    """For what only some data has: sites, and links or calendars that call for trees.

    `loss` is the best so far. On a grid, trees are slow, and are tried only if they stand a chance.
    """
    if problem.sites:
        yield from (Neighbours(), Neighbours(STIFF))
    names, axis = [link.name for link in links], problem.series_axis
    found = None
    if len(problem.shape) == 1 and (links or problem.cycles):
        found = Trees(names)
    elif axis is not None and len(problem.shape) == 2 and problem.shape[axis] <= FEW_SERIES:
        found = Trees(names, str(problem.dims[axis]))
    elif any(link.is_curved and 1 - link.strength < (2 * loss) ** 2 for link in links):
        found = Trees(names, count=50)
    try:
        if found and trees.library():
            yield found
            yield replace(found, rest=replace(SMOOTH, stiffness=0.0, noise=0.7, iterations=8))
    except XtcError as error:
        warn(f"Boosted trees were not tried: {error}")
