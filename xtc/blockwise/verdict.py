"""Whether blocks would lose to one model of the whole tensor."""

import math
from dataclasses import replace

import numpy as np

from xtc.blockwise.census import Census
from xtc.blockwise.level import Level
from xtc.blockwise.trial import block_trial, sampled_blocks, trial_on
from xtc.engine.blocks.layout import Layout, trailing
from xtc.engine.blocks.workspace import Workspace
from xtc.engine.grid import Region
from xtc.methods.adaptive.solver import OBSERVED_PER_INDEX
from xtc.tuning.in_memory import Fits
from xtc.tuning.search import Found
from xtc.tuning.trial import Sample, Trial

MOST_BLIND = 0.05  # of the cells to fill
LOCAL = 1.1  # how far low rank alone must lag for the data to be ruled by neighbours
NO_SKILL = 0.95  # of the error that the mean makes
GOOD_ENOUGH = 0.02  # an error, in standard deviations
LONG = 16  # iterations
WIDE_CELLS, WORTH_THE_WHOLE = 3_000_000, 0.85

SPARSE = "a block would hold too few observations of each row"
BLIND = "some series are missing for longer than a block"
GLOBAL = "the data has structure that one block does not show"


def why_not_blocks(
    level: Level,
    layout: Layout,
    census: Census,
    trial: Trial,
    found: Found,
    is_fast: bool,
    workspace: Workspace,
) -> str | None:
    if layout.count == 1:
        return None
    if census.share("blind") > MOST_BLIND:
        return BLIND
    is_local = found.low_rank_lag > LOCAL
    if is_local or found.best.loss < GOOD_ENOUGH:
        return None
    if _is_sparse(layout, census):
        return SPARSE
    if not beats_the_mean(trial, found.best.predictions):
        return GLOBAL
    return (
        GLOBAL
        if not is_fast and _gains_from_width(level, layout, census, found, workspace)
        else None
    )


def beats_the_mean(trial: Trial, predictions: np.ndarray) -> bool:
    return trial.loss(predictions) < NO_SKILL * trial.loss(np.zeros_like(predictions))


def _is_sparse(layout: Layout, census: Census) -> bool:
    """Whether cutting leaves some dim's indices with too few observations to learn them from."""
    counts = census.by_block
    observed = np.average(counts.observed, weights=counts.to_fill)
    return any(
        observed / length < OBSERVED_PER_INDEX and layout.count > layout.counts[axis]
        for axis, length in enumerate(layout.core)
    )


def _gains_from_width(
    level: Level, layout: Layout, census: Census, found: Found, workspace: Workspace
) -> bool:
    """Fits the same hidden cells twice: within one window, and within a far wider one."""
    window = layout.window_of(*sampled_blocks(census, 1, level.problem.seed))
    wide = _widened(window, layout, WIDE_CELLS / level.geometry.codes)
    shape = tuple(part.stop - part.start for part in wide)
    if not workspace.plan.holds(math.prod(shape)):
        return True
    workspace.progress.note("comparing blocks with a wider fit")
    if not (trial := trial_on(replace(level, covariates={}), [wide], shape, workspace.at("wide"))):
        return False
    [sample] = trial.samples
    place = tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, wide, strict=True)
    )
    inside = np.zeros_like(sample.hidden)
    inside[place] = True
    scored = _scored_on(sample, inside)
    # The wider fit has more to learn, and must not lose for want of iterations.
    method = replace(found.adaptive, iterations=LONG)
    losses = []
    for name, each in (("wide", scored), ("narrow", _cropped(scored, place))):
        if not (one := block_trial(level, [each], workspace.at(name, shape))):
            return False
        losses.append(one.attempt([method])[0].loss)
    return losses[0] < WORTH_THE_WHOLE * losses[1] and losses[1] > GOOD_ENOUGH


def _widened(window: Region, layout: Layout, cells: float) -> Region:
    lengths = [part.stop - part.start for part in window]
    while axes := [axis for axis in layout.cut_axes if lengths[axis] < layout.shape[axis]]:
        if 1.05 * math.prod(lengths) > cells:
            break
        axis = min(axes, key=lambda axis: lengths[axis] / layout.core[axis])
        lengths[axis] = min(math.ceil(1.05 * lengths[axis]), layout.shape[axis])
    starts = (
        min(max((part.start + part.stop - n) // 2, 0), size - n)
        for part, n, size in zip(window, lengths, layout.shape, strict=True)
    )
    return tuple(slice(start, start + n) for start, n in zip(starts, lengths, strict=True))


def _scored_on(sample: Sample, cells: np.ndarray) -> Sample:
    kept = cells[sample.hidden]
    parts = {name: getattr(sample, name)[..., kept] for name in ("truth", "depths", "pieces")}
    return replace(sample, hidden=sample.hidden & cells, **parts)


def _cropped(sample: Sample, place: Region) -> Sample:
    data = np.ascontiguousarray(sample.data[trailing(place)])
    observed = ~np.isnan(data[(0,) * (data.ndim - len(place))])
    problem = sample.problem.in_window(place, observed, ~observed)
    return replace(sample, fits=Fits(data, problem), hidden=sample.hidden[place])
