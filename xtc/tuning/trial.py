"""A hold-out: samples with some observed cells hidden, on which methods are tried and scored."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Self

import dask
import numpy as np

from xtc.engine.checkpoints import Journal, digest
from xtc.engine.grid import Array, Region
from xtc.methods.base import Method, Problem
from xtc.system.machines import cores
from xtc.tuning import baseline, hiding
from xtc.tuning.classes import Codebook
from xtc.tuning.depth import depth
from xtc.tuning.fitting import FitContext, fit
from xtc.tuning.samples import choose_boxes

SHARE = 0.12
FEWEST_CELLS, ENOUGH_CELLS, MOST_REPEATS = 20, 60, 10
DEPTH_BINS = (1.2, 2.5, 5, 10, 20)
HEAVIEST = 4  # the most that one hidden cell may count for


@dataclass(frozen=True)
class Sample:
    problem: Problem
    data: np.ndarray  # less the hidden cells
    hidden: np.ndarray
    truth: np.ndarray  # on the hidden cells
    depths: np.ndarray  # of those
    gap_depths: np.ndarray  # how many of the real gaps lie in each bin of depth

    @classmethod
    def of(
        cls,
        problem: Problem,
        box: Region,
        data: np.ndarray,
        observed: np.ndarray,
        gaps: np.ndarray,
        rng: np.random.Generator,
    ) -> "Sample | None":
        """From the arrays' parts in a box. None if nothing would be left to fit."""
        hidden = hiding.gap_shaped(observed, gaps, SHARE, rng)
        if not (left := observed & ~hidden).any():
            return None
        return cls(
            problem.in_window(box, left, gaps | hidden),
            np.where(hidden, np.nan, data),
            hidden,
            data[..., hidden],
            depth(left, problem)[hidden],
            _binned(depth(observed, problem)[gaps]),
        )


@dataclass(frozen=True)
class Attempt:
    method: Method
    estimates: list[np.ndarray]  # one for each sample
    predictions: np.ndarray  # for the hidden cells, along the last axis
    loss: float
    lineage: str = ""  # a hash of its method and of those it went on from


@dataclass(frozen=True)
class Trial:
    """In standardised units. For classes, data has a first axis of codes and masks do not."""

    problem: Problem
    codebook: Codebook | None
    samples: list[Sample]
    truth: np.ndarray
    depths: np.ndarray
    weights: np.ndarray  # that give the hidden cells the real gaps' mix of depths; they sum to 1
    deep_share: float  # of the real gaps, in the last bin of depth
    journal: Journal = field(default_factory=Journal)

    @classmethod
    def of(
        cls, problem: Problem, codebook: Codebook | None, samples: list[Sample]
    ) -> "Trial | None":
        """None if there is too little data to hide any."""
        if sum(len(sample.depths) for sample in samples) < FEWEST_CELLS:
            return None
        held = np.concatenate([sample.depths for sample in samples])
        real = np.sum([sample.gap_depths for sample in samples], axis=0)
        truth = np.concatenate([sample.truth for sample in samples], axis=-1)
        deep_share = float(real[-1] / max(real.sum(), 1))
        return cls(
            problem, codebook, samples, truth, held, _matching_weights(held, real), deep_share
        )

    @classmethod
    def on_boxes(
        cls, problem: Problem, codebook: Codebook | None, data: Any, observed: Array, gaps: Array
    ) -> "Trial | None":
        """On the whole tensor if it is small, and else on a few boxes around its gaps."""
        rng = np.random.default_rng(problem.seed)
        boxes = choose_boxes(observed, gaps, problem.observed, rng)
        [parts] = dask.compute([(data[..., *box], observed[box], gaps[box]) for box in boxes])
        parts = [[np.ascontiguousarray(each) for each in part] for part in parts]
        samples: list[Sample] = []
        for _ in range(MOST_REPEATS):  # small data is held out again, with other cells hidden
            drawn = (Sample.of(problem, b, *p, rng) for b, p in zip(boxes, parts, strict=True))  # type: ignore[call-arg]
            samples += filter(None, drawn)
            if sum(len(sample.depths) for sample in samples) >= ENOUGH_CELLS:
                break
        return cls.of(problem, codebook, samples) if problem.observed >= FEWEST_CELLS else None

    def shallower_than(self, deepest: float) -> Self:
        """The same, but deeper cells count for nothing."""
        weights = self.weights * (self.depths <= max(deepest, self.depths.min()))
        return replace(self, weights=weights / weights.sum())

    def attempt(
        self, methods: Sequence[Method], starts: Sequence[Attempt] = (), iterations: int = 0
    ) -> list[Attempt]:
        """Fit side by side: in full, or for a few iterations from each method's start."""

        def run(job: tuple[int, int]) -> np.ndarray:
            number, index = job
            sample = self.samples[index]
            problem = sample.problem
            if starts:
                guess = starts[number].estimates[index]
                problem = replace(problem, guess=guess, max_iter=iterations, tol=0.0)
            work = methods[number], problem, sample.data.astype, FitContext(threads)
            journal = self.journal.at("trial", lineages[number], index)
            return journal.remember(lambda: fit(*work).estimate)

        lineages = [
            digest(method.as_choice(), starts[n].lineage if starts else "", iterations)
            for n, method in enumerate(methods)
        ]
        count = len(self.samples)
        jobs = [(number, index) for number in range(len(methods)) for index in range(count)]
        threads = 1 if len(jobs) > 1 else None
        pool = ThreadPoolExecutor(cores())
        try:
            estimates = list(pool.map(run, jobs))
        finally:
            pool.shutdown(cancel_futures=True)
        return [
            self._scored(method, estimates[n * count : (n + 1) * count], lineages[n])
            for n, method in enumerate(methods)
        ]

    def baseline(self) -> tuple[str, np.ndarray]:
        """The name and predictions of the best of the mean and interpolation along each dim."""
        typical, between = (
            ("the commonest class", "the nearest class")
            if self.codebook
            else ("the mean", "linear interpolation")
        )
        options = {typical: np.zeros_like(self.truth)}
        for axis, steps in enumerate(self.problem.steps):
            if steps is not None and len(steps):
                options[f"{between} along {self.problem.dims[axis]}"] = self._at_hidden(
                    [baseline.interpolate(s.data, axis, s.problem) for s in self.samples]
                )
        return min(options.items(), key=lambda option: self.loss(option[1]))

    def mistakes(self, predictions: np.ndarray) -> np.ndarray:
        """For each hidden cell: its error, or for classes 1 if it is wrong."""
        if self.codebook:
            return self.codebook.decode(predictions)[0] != self.codebook.decode(self.truth)[0]
        return np.abs(predictions - self.truth).astype(np.float64)

    def error(self, predictions: np.ndarray) -> float:
        """The RMSE, or for classes the share that is wrong."""
        mean = float(self.weights @ self.mistakes(predictions) ** 2)
        return mean if self.codebook else mean**0.5

    def loss(self, predictions: np.ndarray) -> float:
        """The error, with ties between class maps broken by how sure they are."""
        if not np.isfinite(predictions).all():
            return np.inf
        doubt = self.weights @ ((predictions - self.truth) ** 2).sum(axis=0) if self.codebook else 0
        return self.error(predictions) + 0.05 * float(doubt)

    def _at_hidden(self, estimates: list[np.ndarray]) -> np.ndarray:
        pairs = zip(estimates, self.samples, strict=True)
        return np.concatenate([estimate[..., sample.hidden] for estimate, sample in pairs], axis=-1)

    def _scored(self, method: Method, estimates: list[np.ndarray], lineage: str) -> Attempt:
        predictions = self._at_hidden(estimates)
        return Attempt(method, estimates, predictions, self.loss(predictions), lineage)


def _binned(depths: np.ndarray) -> np.ndarray:
    return np.bincount(np.digitize(depths, DEPTH_BINS), minlength=len(DEPTH_BINS) + 1)


def _matching_weights(held: np.ndarray, real: np.ndarray) -> np.ndarray:
    bins, held_counts, real_counts = np.digitize(held, DEPTH_BINS), _binned(held) + 1, real + 1
    ratios = (real_counts / real_counts.sum()) / (held_counts / held_counts.sum())
    weights = np.clip(ratios, 1 / HEAVIEST, HEAVIEST)[bins]
    return weights / weights.sum()
