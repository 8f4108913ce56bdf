"""Boosted trees, for links to other variables that are not linear."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.ndimage import uniform_filter1d

from xtc.engine.loop import Outcome
from xtc.errors import XtcError, require_integer
from xtc.methods.base import Fitter, InMemory, Method, as_dims, finished
from xtc.methods.problem import Problem

MOST_ROWS, FEWEST_ROWS = 40_000, 30  # to learn from
RUN = 2**16  # rows whose features are held at once
LEARNING = 5.5  # the rate, times the number of trees
SETTINGS = {
    "objective": "l2",
    "num_leaves": 40,
    "min_data_in_leaf": 15,
    "feature_fraction": 0.6,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "max_bin": 127,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


def library() -> Any:
    """LightGBM, which takes a while to import."""
    try:
        import lightgbm
    except OSError as error:
        raise XtcError(
            "LightGBM cannot load OpenMP. Install it with `brew install libomp` on macOS, or "
            "`apt-get install libgomp1` on Debian."
        ) from error
    return lightgbm


@dataclass(frozen=True)
class Trees(InMemory):
    """LightGBM on the covariates, the place and the calendar.

    Parameters
    ----------
    covariates
        Names of other variables in the Dataset.
    across
        A dim of a few series. Each gets trees of its own, with the others as covariates.
    count
        Of trees.
    rest
        A method that fills what the trees leave unexplained.
    """

    name: ClassVar[str] = "trees"

    covariates: Sequence[Hashable] = ()
    across: Hashable = None
    count: int = 120
    rest: Method | None = None

    def __post_init__(self) -> None:
        self._set("covariates", tuple(map(str, as_dims(self.covariates) or ())))
        self._set("count", require_integer("count", self.count, 1))

    @property
    def parts(self) -> list[Method]:
        return [self.rest] if self.rest else []

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.across is not None:
            problem.axis(self.across, "across")

    def run(self, fitter: Fitter) -> Outcome:
        data, problem = fitter.data, fitter.problem
        if self.rest:
            found = fitter.fit(replace(self, rest=None)).estimate
            rest = fitter.on(data - found, replace(problem, symbols=None)).fit(self.rest)
            return finished(found + rest.estimate, self.as_choice() | {"rest": self.rest.name})
        given = [problem.covariates[str(name)] for name in self.covariates]
        if self.across is None:
            found = self._predicted(data, given, problem)
        else:
            axis = problem.axis(self.across, "across")
            rows, predicted = np.split(data, data.shape[axis], axis), []
            for n, row in enumerate(rows):
                own = [np.take(c, [min(n, c.shape[axis] - 1)], axis) for c in given]
                predicted.append(self._predicted(row, [*own, *rows[:n], *rows[n + 1 :]], problem))
            found = np.concatenate(predicted, axis)
        return finished(found, self.as_choice())

    def _predicted(
        self, data: np.ndarray, covariates: Sequence[np.ndarray], problem: Problem
    ) -> np.ndarray:
        """At every cell."""
        seen, gaps = np.flatnonzero(data == data), np.flatnonzero(data != data)
        if not len(gaps) or len(seen) < FEWEST_ROWS:
            return np.where(data == data, data, data.flat[seen].mean() if len(seen) else 0)
        features = [*_from_covariates(covariates, problem), *_from_labels(data.shape, problem)]

        def table(cells: np.ndarray) -> np.ndarray:
            index = np.unravel_index(cells, data.shape)
            columns = [np.broadcast_to(feature, data.shape)[index] for feature in features]
            return np.stack(columns, axis=1, dtype=np.float32)

        rng = np.random.default_rng(problem.seed)
        rows = np.sort(rng.permutation(seen)[:MOST_ROWS])
        known = table(rows)
        # A covariate that fails with the target must be as scarce in training as in the gaps.
        if problem.wanted is not None and problem.wanted.shape == data.shape:
            gaps = gaps[problem.wanted.flat[gaps]] if problem.wanted.flat[gaps].any() else gaps
        known[np.isnan(table(rng.choice(gaps, len(rows))))] = np.nan
        settings = SETTINGS | {"learning_rate": min(LEARNING / self.count, 0.3)}
        settings["seed"] = int(rng.integers(2**31))
        lightgbm = library()
        model = lightgbm.train(settings, lightgbm.Dataset(known, data.flat[rows]), self.count)
        runs = np.array_split(np.arange(data.size), -(-data.size // RUN))
        parts = [model.predict(table(cells), num_threads=1) for cells in runs]
        return np.concatenate(parts, dtype=np.float32).reshape(data.shape)


def _from_covariates(covariates: Sequence[np.ndarray], problem: Problem) -> Iterator[np.ndarray]:
    """Each one, and along time its running means: over a few steps, and over the first cycle."""
    yield from covariates
    for axis, cycles in problem.cycles.items():
        for each in (each for each in covariates if each.shape[axis] > cycles[0]):
            seen = (each == each).astype(np.float32)
            for length in 3, round(cycles[0]):
                sums, shares = (
                    uniform_filter1d(part, length, axis) for part in (np.nan_to_num(each), seen)
                )
                yield np.where(seen, sums / np.maximum(shares, 1e-6), np.float32(np.nan))


def _from_labels(shape: tuple[int, ...], problem: Problem) -> Iterator[np.ndarray]:
    for axis in (axis for axis, length in enumerate(shape) if length > 1):
        positions = problem.positions(axis)
        columns = list(problem.sites[axis].T) if axis in problem.sites else [positions]
        columns += [positions % n for n in problem.cycles.get(axis, ()) if n < positions[-1]]
        others = [other for other in range(len(shape)) if other != axis]
        yield from (np.expand_dims(column, others) for column in columns)
