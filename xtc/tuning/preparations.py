"""The steps of preparation that the data and its labels suggest."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from xtc.methods.adaptive.smoothing import SHORTEST_SMOOTH, ordered_axes, space_axes
from xtc.methods.preparation.edges import CleanEdges
from xtc.methods.preparation.shapes import Fold, Merge, Wrap
from xtc.methods.preparation.step import Step
from xtc.methods.preparation.values import Anomalies, Logarithm, Regression, Scale, SquareRoot
from xtc.tuning.meshes import Mesh
from xtc.tuning.relevance import Link
from xtc.tuning.trial import Sample, Trial

SKEWED, VERY_SKEWED = 1.0, 2.0
UNLIKE = 1.5  # the ratio of two slices' spreads, or their distance in spreads
MOSTLY = 0.9  # of the gaps, in which a regression's covariate must be known
LEAST_CYCLE = 0.03  # the share of the variance that a cycle must hold
FEWEST_CYCLES = 5  # for a fold
LONG = 100  # steps of a dim that is searched for a cycle


def needed(trial: Trial) -> list[Step]:
    """Those that no hold-out has to confirm."""
    problem, steps = trial.problem, list[Step]()
    if problem.periodic:
        steps.append(Wrap(tuple(str(problem.dims[axis]) for axis in problem.periodic)))
    if not (trial.codebook or Mesh.of(problem, problem.shape[problem.lead :])):
        tests = (CleanEdges.needed(sample.data, sample.problem) for sample in trial.samples)
        found = sorted(filter(None, tests), key=lambda step: step.limit)
        steps += found[-1:] * (2 * len(found) > len(trial.samples))
    return steps


def suggested(trial: Trial, links: Sequence[Link]) -> Iterator[Step]:
    """Each is tried by itself, and then with the others that help."""
    if trial.codebook:
        return
    problem, sample = trial.problem, trial.samples[0]
    names = [str(dim) for dim in problem.dims]
    if is_skewed(trial, SKEWED):
        yield SquareRoot()
    if is_skewed(trial, VERY_SKEWED):
        yield Logarithm()
    if present := tuple(link.name for link in links if link.strength and link.presence >= MOSTLY):
        yield Regression(present)
    ordered = ordered_axes(problem)
    along = {*space_axes(problem, ordered), *problem.times}
    if across := [n for n in range(len(names)) if n not in along and _are_unlike(sample, n)]:
        yield Scale(tuple(names[axis] for axis in across))
    for axis, cycles in (problem.cycles or _cycle_in(sample, ordered)).items():
        length = sample.problem.indices(axis)[-1] + 1
        cycles = tuple(_shown(cycles, _autocorrelation(sample, axis)))
        yield from (Anomalies(names[axis], round(n, 3)) for n in cycles)
        for period in cycles:
            is_even = abs(period - round(period)) < 1e-3 * period and period >= SHORTEST_SMOOTH - 1
            if is_even and FEWEST_CYCLES * period <= length <= 2 * sample.problem.shape[axis]:
                yield Fold(names[axis], round(period))
    unordered = [name for name, steps in zip(names, problem.steps, strict=True) if steps is None]
    if 1 < len(unordered) < len(names):
        yield Merge(tuple(unordered))


def is_skewed(trial: Trial, least: float) -> bool:
    """Whether the values start near 0 and have a long tail, as counts and amounts do."""
    problem, values = trial.problem, trial.truth - trial.truth.mean()
    is_from_zero = 0 <= problem.least < 0.5 * problem.centre
    return bool(is_from_zero and np.mean(values**3) > least * values.std() ** 3)


def _are_unlike(sample: Sample, axis: int) -> bool:
    """Whether the slices along an axis differ in level or in spread."""
    rows = np.moveaxis(sample.data, axis, 0).reshape(sample.data.shape[axis], -1)
    rows = rows[np.count_nonzero(rows == rows, axis=1) >= 20]
    if len(rows) < 2:
        return False
    levels, spreads = (
        np.quantile(each, (0.1, 0.9)) for each in (np.nanmean(rows, 1), np.nanstd(rows, 1))
    )
    return bool(spreads[1] > UNLIKE * spreads[0] or np.ptp(levels) > UNLIKE * spreads[1])


def _autocorrelation(sample: Sample, axis: int) -> np.ndarray:
    """At each lag, pooled over some of the series along an axis."""
    rows = np.moveaxis(sample.data, axis, -1).reshape(-1, sample.data.shape[axis])
    rows, indices = rows[:: max(len(rows) // 500, 1)], sample.problem.indices(axis)
    length = min(int(indices[-1]) + 1, 2 * len(indices))
    even = np.zeros((2, len(rows), length), np.float32)
    seen = rows == rows
    means = np.nansum(rows, 1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    even[..., np.minimum(indices, length - 1)] = np.nan_to_num(rows - means), seen
    products, counts = fft.irfft((np.abs(fft.rfft(even, 2 * length)) ** 2).sum(axis=1))[:, :length]
    covariance = products / np.maximum(counts, 1)
    return covariance / max(covariance[0], 1e-30)


def _shown(cycles: Sequence[float], correlation: np.ndarray) -> Iterator[float]:
    """Those after which the data is more like itself than half a cycle sooner or later."""
    for shorter, period in zip((1, *cycles), cycles, strict=False):
        half = max(round(period / 2 / shorter), 1) * shorter
        if 2 * period <= len(correlation):
            before, at, after = correlation[np.round(period + half * np.arange(-1, 2)).astype(int)]
            yield from [period] * bool(at > (before + after) / 2 + LEAST_CYCLE)


def _cycle_in(sample: Sample, ordered: list[int]) -> dict[int, tuple[float, ...]]:
    """For series whose labels give none: the lag at which the autocorrelation best recovers."""
    problem = sample.problem
    axes = list(problem.times) or ordered * (len(ordered) == 1 or len(problem.shape) == 2)
    if not axes or (length := problem.shape[axes[0]]) < LONG:
        return {}
    correlation = _autocorrelation(sample, axes[0])[: length // FEWEST_CYCLES]
    recovery = correlation - np.minimum.accumulate(correlation)
    is_peak = recovery[1:-1] >= np.maximum(recovery[:-2], recovery[2:])
    lags = 1 + np.flatnonzero(is_peak & (recovery[1:-1] > max(0.8 * recovery.max(), 0.3)))
    return {axes[0]: (float(lags[0]),)} if len(lags) and lags[0] > 2 else {}
