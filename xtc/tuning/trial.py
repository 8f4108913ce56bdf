"""A hold-out: samples with some observed cells hidden, on which methods are tried and scored."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import dask
import numpy as np
import scipy.fft

from xtc.engine.blocks.runner import Runner
from xtc.engine.checkpoints import Journal
from xtc.engine.grid import Array, Region
from xtc.kernels.cells import slices_seen
from xtc.methods.base import Method
from xtc.methods.interpolation import Interpolation
from xtc.methods.problem import Problem
from xtc.system import process
from xtc.tuning.classes import Codebook
from xtc.tuning.depth import depth
from xtc.tuning.hiding import DEPTH_BINS, Hidden, moved_gaps
from xtc.tuning.in_memory import Fits
from xtc.tuning.meshes import Mesh
from xtc.tuning.samples import choose_boxes

SHARE = 0.12
FEWEST_CELLS, ENOUGH_CELLS, MOST_REPEATS = 20, 60, 10
# Small data is held out again, until so many pieces are hidden or so many cells are to be fitted.
ENOUGH_PIECES, REPEATED_CELLS, USUAL_REPEATS = 40, 100_000, 3
MOST_SPARES, SPARE_CELLS, SPARE_TENSOR = 4, 1_300_000, 1_200_000  # likewise, for the choice alone
SURE_PIECES = 120
LIGHTEST, HEAVIEST = 0.02, 4  # that one hidden cell may count for


@dataclass(frozen=True)
class Sample:
    """The arrays after `hidden` have an entry for each hidden cell."""

    fits: Fits  # to the data less the hidden cells
    hidden: np.ndarray
    truth: np.ndarray
    depths: np.ndarray
    pieces: np.ndarray
    gap_depths: np.ndarray  # how many of the real gaps lie in each bin of depth

    @classmethod
    def of(
        cls,
        problem: Problem,
        box: Region,
        data: np.ndarray,
        observed: np.ndarray,
        gaps: np.ndarray,
        covariates: dict[str, np.ndarray],
        rng: np.random.Generator,
    ) -> "Sample | None":
        """From the arrays' parts in a box. None if nothing would be left to fit."""
        problem = replace(problem, covariates={}).in_window(box, observed, gaps)
        depths = depth(observed, problem)
        hidden = hidden_like(observed, gaps, SHARE, problem, depths, rng)
        if not (left := observed & ~hidden.mask).any():
            return None
        problem = replace(
            problem,
            observed=int(np.count_nonzero(left)),
            seen=tuple(slices_seen(left)),
            covariates={name: hidden.from_covariate(each) for name, each in covariates.items()},
        )
        fits = Fits(np.where(hidden.mask, np.nan, data), problem)
        at_hidden = data[..., hidden.mask], depth(left, problem)[hidden.mask], hidden.pieces
        return cls(fits, hidden.mask, *at_hidden, _binned(depths[gaps]))

    @property
    def data(self) -> np.ndarray:
        return self.fits.data

    @property
    def problem(self) -> Problem:
        return self.fits.problem


def hidden_like(
    observed: np.ndarray,
    gaps: np.ndarray,
    share: float,
    problem: Problem,
    depths: np.ndarray,
    rng: np.random.Generator,
) -> Hidden:
    """The real gaps moved: along time by whole cycles if it holds many, and on a mesh by place."""
    lengths = {}
    for axis in {*problem.times, *problem.cycles}:
        cycle = round(problem.cycles.get(axis, [1])[0])
        lengths[axis - problem.lead] = cycle if problem.shape[axis] >= 8 * cycle else 1
    return moved_gaps(observed, gaps, share, rng, lengths, depths, Mesh.of(problem, gaps.shape))


@dataclass(frozen=True)
class Attempt:
    method: Method
    predictions: np.ndarray  # for the hidden cells, along the last axis
    loss: float


@dataclass(frozen=True)
class Trial:
    """In standardised units. For classes, data has a first axis of codes and masks do not."""

    problem: Problem
    codebook: Codebook | None
    samples: list[Sample]
    truth: np.ndarray
    depths: np.ndarray
    weights: np.ndarray  # that give the hidden cells the real gaps' mix of depths; they sum to 1
    runner: Runner
    journal: Journal = field(default_factory=Journal)
    unreached: float = 0.0  # the share of the real gaps that lie deeper than the hidden cells
    spares: Sequence[Sample] = ()  # on which only the choice is fitted, to know its error better

    @classmethod
    def of(
        cls,
        problem: Problem,
        codebook: Codebook | None,
        samples: list[Sample],
        runner: Runner,
        journal: Journal,
    ) -> "Trial | None":
        """None if there is too little data to hide any."""
        if sum(len(sample.depths) for sample in samples) < FEWEST_CELLS:
            return None
        held = np.concatenate([sample.depths for sample in samples])
        real = np.sum([sample.gap_depths for sample in samples], axis=0)
        truth = np.concatenate([sample.truth for sample in samples], axis=-1)
        weights = _matching_weights(held, real, _times_hidden(samples))
        reached = np.flatnonzero(_binned(held) >= min(FEWEST_CELLS, len(held) / 10))[-1]
        unreached = float(real[reached + 1 :].sum() / max(real.sum(), 1))
        return cls(problem, codebook, samples, truth, held, weights, runner, journal, unreached)

    def confirmed(self, attempt: Attempt) -> tuple["Scored", "Scored"]:
        """The trial with its spare samples, to know the error by, and the part to calibrate on.

        A choice fits the cells that it was made on too well, so enough spares serve without them.
        """
        settings = self.problem, self.codebook
        spare = Trial.of(*settings, list(self.spares), self.runner, self.journal.at("spares"))
        both = Trial.of(
            *settings, [*self.samples, *self.spares], self.runner, self.journal.at("all")
        )
        if not (spare and both):
            return ((self, attempt.predictions),) * 2
        [again] = spare.informed_by(attempt.method.needed_covariates).attempt([attempt.method])
        every = both, np.concatenate([attempt.predictions, again.predictions], axis=-1)
        is_enough = len(self.spares) >= 2 * len(self.samples)
        return every, (spare, again.predictions) if is_enough else every

    def shallower_than(self, deepest: float) -> Self:
        """The same, but deeper cells count for nothing."""
        weights = self.weights * (self.depths <= max(deepest, self.depths.min()))
        return replace(self, weights=weights / weights.sum(), unreached=0.0)

    def informed_by(self, names: Iterable[str]) -> Self:
        """The same with no other covariates, and with no fit kept."""
        samples, wanted = [], list(names)
        for sample in self.samples:
            covariates = {name: sample.problem.covariates[name] for name in wanted}
            fits = Fits(sample.data, replace(sample.problem, covariates=covariates))
            samples.append(replace(sample, fits=fits))
        return replace(self, samples=samples)

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each hidden cell, a number from 0 that it shares with the rest of its piece."""
        numbers = [len(self.samples) * s.pieces + n for n, s in enumerate(self.samples)]
        return np.unique(np.concatenate(numbers), return_inverse=True)[1]

    @cached_property
    def series(self) -> np.ndarray | None:
        """For each hidden cell, its index along the axis of series if there is one."""
        if (axis := self.problem.series_axis) is None:
            return None
        indices = [np.nonzero(s.hidden)[axis] + s.problem.corner.get(axis, 0) for s in self.samples]
        return np.concatenate(indices)

    def attempt(self, methods: Sequence[Method], keep: bool = False) -> list[Attempt]:
        """Fits each method afresh to each sample. `keep` saves the fits, to start others from."""

        def predictions() -> list[np.ndarray]:
            jobs = len(methods) * len(self.samples)
            threads = 1 if self.runner.client else max(self.runner.threads // jobs, 1)
            calls = [
                (_predicted, method, sample.fits, sample.hidden, keep, threads)
                for method in methods
                for sample in self.samples
            ]
            found, count = self.runner.call("trial", calls), len(self.samples)
            return [np.concatenate(found[n : n + count], -1) for n in range(0, len(found), count)]

        journal = self.journal.at("attempts", [method.as_choice() for method in methods])
        pairs = zip(methods, journal.remember(predictions) if methods else [], strict=True)
        return [Attempt(method, found, self.loss(found)) for method, found in pairs]

    @cached_property
    def baselines(self) -> dict[str, Attempt]:
        """By name: the mean, and interpolation along each ordered dim."""
        typical, between = (
            ("the commonest class", "the nearest class")
            if self.codebook
            else ("the mean", "linear interpolation")
        )
        pairs = zip(self.problem.dims, self.problem.steps, strict=True)
        dims = [str(dim) for dim, steps in pairs if steps is not None and len(steps)]
        attempts = self.attempt([Interpolation(), *map(Interpolation, dims)])
        return dict(zip([typical, *(f"{between} along {d}" for d in dims)], attempts, strict=True))

    def baseline(self) -> tuple[str, Attempt]:
        """The best of those."""
        return min(self.baselines.items(), key=lambda pair: self.error(pair[1].predictions))

    @cached_property
    def _classes(self) -> np.ndarray:
        assert self.codebook
        return self.codebook.decode(self.truth)[0]

    def mistakes(self, predictions: np.ndarray) -> np.ndarray:
        """For each hidden cell: its error, or for classes 1 if it is wrong."""
        if self.codebook:
            return self.codebook.decode(predictions)[0] != self._classes
        return np.abs(predictions - self.truth).astype(np.float64)

    def error(self, predictions: np.ndarray) -> float:
        """The RMSE, or for classes the share that is wrong."""
        mean = float(self.weights @ self.mistakes(predictions) ** 2)
        return mean if self.codebook else mean**0.5

    def error_in_gaps(self, predictions: np.ndarray) -> float:
        """The error, with its growth carried on into gaps that are deeper than any hidden one."""
        error, bins = self.error(predictions), np.digitize(self.depths, DEPTH_BINS)
        known = np.flatnonzero(np.bincount(bins) >= FEWEST_CELLS)[-2:]
        if self.codebook or not self.unreached or len(known) < 2:
            return error
        before, last = (np.mean(self.mistakes(predictions)[bins == n] ** 2) for n in known)
        deeper = max(last * np.clip(last / max(before, 1e-300), 1, 4), error**2)
        return math.sqrt((1 - self.unreached) * error**2 + self.unreached * deeper)

    def loss(self, predictions: np.ndarray) -> float:
        """The geometric mean of the RMSE and the mean absolute error, which outliers sway less.

        For classes it is the error, with ties broken by how sure the fits are.
        """
        if not np.isfinite(predictions).all():
            return math.inf
        if self.codebook:
            doubt = self.weights @ ((predictions - self.truth) ** 2).sum(axis=0)
            return self.error(predictions) + 0.05 * float(doubt)
        return math.sqrt(self.error(predictions) * (self.weights @ self.mistakes(predictions)))


Scored = tuple[Trial, np.ndarray]  # with a method's predictions for its hidden cells


def trial_on_boxes(
    problem: Problem,
    codebook: Codebook | None,
    data: Any,
    observed: Array,
    gaps: Array,
    runner: Runner,
    journal: Journal,
    is_calibrating: bool,
) -> Trial | None:
    """On the whole tensor if it is small, and else on a few boxes around its gaps.

    The tails of the errors, which a calibration needs, take more hidden gaps than their mean does.
    """
    rng = np.random.default_rng(problem.seed)
    boxes = choose_boxes(observed, gaps, problem.observed, data.size // gaps.size, rng)

    def read(places: Sequence[Region]) -> list[Any]:
        lazy = [(data[..., *p], observed[p], gaps[p], problem.covariates_in(p)) for p in places]
        pairs = zip(places, dask.compute(lazy)[0], strict=True)
        return [(p, *map(np.ascontiguousarray, arrays), given) for p, (*arrays, given) in pairs]

    def drawn(parts: list[Any]) -> list[Sample]:
        return list(filter(None, (Sample.of(problem, *part, rng=rng) for part in parts)))  # type: ignore[misc]

    parts, samples, spares = read(boxes), list[Sample](), list[Sample]()
    cells = sum(part[1].size for part in parts)
    for repeats in range(1, MOST_REPEATS + 1):
        samples += drawn(parts)
        is_costly = repeats >= USUAL_REPEATS or (repeats + 1) * cells > REPEATED_CELLS
        is_large = sum(len(sample.depths) for sample in samples) >= ENOUGH_CELLS
        if is_large and (is_costly or sum(map(_pieces, samples)) >= ENOUGH_PIECES):
            break
    trial = Trial.of(problem, codebook, samples, runner, journal)
    if not trial or problem.observed < FEWEST_CELLS:
        return None
    if cells < data.size <= SPARE_TENSOR and problem.is_in_memory:  # a box may not be typical
        spares = drawn(read([tuple(slice(0, length) for length in gaps.shape)]))
    elif repeats < USUAL_REPEATS and is_calibrating:
        for _ in range(min(MOST_SPARES, SPARE_CELLS // cells)):
            spares += drawn(parts) if sum(map(_pieces, [*samples, *spares])) < SURE_PIECES else []
    return replace(trial, spares=spares)


def _pieces(sample: Sample) -> float:
    """Their effective number, in which small ones count for little."""
    sizes = np.unique(sample.pieces, return_counts=True)[1].astype(float)
    return float(sizes.sum() ** 2 / max(sizes @ sizes, 1))


def _predicted(
    method: Method, fits: Fits, hidden: np.ndarray, keep: bool, threads: int
) -> np.ndarray:
    with process.tuned_task(), scipy.fft.set_workers(threads):
        return (fits if keep else fits.fresh()).fit(method).estimate[..., hidden]


def _binned(depths: np.ndarray) -> np.ndarray:
    return np.bincount(np.digitize(depths, DEPTH_BINS), minlength=len(DEPTH_BINS) + 1)


def _times_hidden(samples: Sequence[Sample]) -> np.ndarray:
    """For each hidden cell, the number of samples of its box that hide it."""
    boxes = [(tuple(sample.problem.corner.items()), sample.hidden.shape) for sample in samples]
    totals: dict[Any, Any] = dict.fromkeys(boxes, np.uint8(0))
    for box, sample in zip(boxes, samples, strict=True):
        totals[box] = totals[box] + sample.hidden
    return np.concatenate([totals[b][s.hidden] for b, s in zip(boxes, samples, strict=True)])


def _matching_weights(held: np.ndarray, real: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A cell that is hidden twice tells no more than once."""
    bins, held_counts, real_counts = np.digitize(held, DEPTH_BINS), _binned(held) + 1, real + 1
    ratios = (real_counts / real_counts.sum()) / (held_counts / held_counts.sum())
    weights = np.clip(ratios, LIGHTEST, HEAVIEST)[bins] / times
    return weights / weights.sum()
