"""Steps that change the values, and leave each cell in its place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xtc.errors import XtcError
from xtc.methods.adaptive.smoothing import ordered_axes
from xtc.methods.preparation.step import Applied, Step
from xtc.methods.problem import Problem

PRIOR_CELLS = 3  # the weight of the whole tensor's level and scale in a slice's own
MOST_HARMONICS = 6
MOST_ROWS = 200_000  # in a regression


def _changed(
    data: np.ndarray, problem: Problem, undo: Callable[[np.ndarray], np.ndarray]
) -> Applied:
    """Standardised again. The values are no longer on the alphabet."""
    seen = data[data == data]
    centre, scale = (seen.mean(), seen.std()) if seen.size else np.array([0, 1], np.float32)
    scale = scale or np.float32(1)
    problem = replace(problem, centre=0.0, scale=1.0, least=-math.inf, symbols=None)
    return Applied((data - centre) / scale, problem, lambda x: undo(x * scale + centre))


@dataclass(frozen=True)
class _FromZero(Step):
    def check(self, problem: Problem) -> None:
        if problem.least < 0:
            raise XtcError(
                f"the choice takes the {self.name} of the values, and some are negative. Leave "
                "the method out, so that it is chosen anew."
            )


@dataclass(frozen=True)
class SquareRoot(_FromZero):
    """For counts and amounts, which vary the more the larger they are."""

    name: ClassVar[str] = "sqrt"

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        zero = np.float32(-problem.centre / problem.scale)
        roots = np.sqrt(np.maximum(data - zero, 0))
        return _changed(roots, problem, lambda x: np.maximum(x, 0) ** 2 + zero)


@dataclass(frozen=True)
class Logarithm(_FromZero):
    """For values that span orders of magnitude. A little is added, so that 0 has one too."""

    name: ClassVar[str] = "log"

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        zero = np.float32(-problem.centre / problem.scale)
        amounts = np.maximum(data - zero, 0)
        positive = amounts[amounts > 0]
        little = np.quantile(positive, 0.05).astype(np.float32) if positive.size else np.float32(1)
        logs = np.log(amounts + little)
        most = np.log(positive.max(initial=0) + little) + 1  # an overshoot would explode
        return _changed(logs, problem, lambda x: np.exp(np.minimum(x, most)) - little + zero)


@dataclass(frozen=True)
class Scale(Step):
    """A level and a scale for each slice along the dims."""

    name: ClassVar[str] = "scale"

    dims: Sequence[str]

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        kept = [problem.axis(dim, "scale") for dim in self.dims]
        axes = tuple(axis for axis in range(data.ndim) if axis not in kept)
        counts = np.sum(data == data, axes, np.float32, keepdims=True)
        levels = np.nansum(data, axes, float, keepdims=True) / np.maximum(counts, 1)
        rest = data - (levels := levels.astype(np.float32))
        squares = np.nansum(rest**2, axes, keepdims=True)
        # A slice's spread is drawn toward the usual one by ratio, since they may differ hugely.
        logs = np.log(squares / np.maximum(counts, 1) + 1e-14)
        usual = np.median(logs[counts > 1]) if (counts > 1).any() else np.float32(0)
        freedom = np.maximum(counts - 1, 0) * (squares > 0)
        scales = np.exp((freedom * logs + PRIOR_CELLS * usual) / (freedom + PRIOR_CELLS) / 2)
        return _changed(rest / scales, problem, lambda x: x * scales + levels)


@dataclass(frozen=True)
class Anomalies(Step):
    """Less each series' own mean cycle, of `period` steps along the dim."""

    name: ClassVar[str] = "anomalies"

    dim: str
    period: float

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        axis = problem.axis(self.dim, "anomalies")
        lines = np.moveaxis(data, axis, -1)
        rows = lines.reshape(-1, lines.shape[-1])
        seen, values = (rows == rows).astype(np.float32), np.nan_to_num(rows)
        count = int(np.clip(min(self.period / 4, seen.sum(axis=1).mean() / 12), 1, MOST_HARMONICS))
        angles = np.outer(problem.indices(axis), np.arange(1, count + 1) * 2 * np.pi / self.period)
        basis = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        size = basis.shape[1]
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        normal = (seen @ products.astype(np.float32)).reshape(-1, size, size).astype(float)
        sums = (values @ basis)[..., None]
        ridge = np.diag([1e-3, *[1.0] * (size - 1)])  # toward the cycle that all series share
        shared = np.linalg.solve(normal.sum(axis=0) + ridge, sums.sum(axis=0))
        weights = np.linalg.solve(normal + ridge, sums + ridge @ shared)[..., 0]
        cycle = np.moveaxis((weights @ basis.T).astype(np.float32).reshape(lines.shape), -1, axis)
        return _changed(data - cycle, problem, lambda x: x + cycle)


@dataclass(frozen=True)
class Regression(Step):
    """Less a linear function of covariates that are known in the gaps.

    It is fitted to what neighbours do not already explain (Cochrane and Orcutt's method), since
    two smooth fields correlate by chance.
    """

    name: ClassVar[str] = "regression"

    covariates: Sequence[str]

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        given = [problem.standardised_covariate(name) for name in self.covariates]
        columns = [data, *(np.broadcast_to(each, data.shape) for each in given)]
        is_whole = np.all([column == column for column in columns], axis=0)
        rng = np.random.default_rng(problem.seed)

        def table(where: np.ndarray, axis: int | None = None) -> list[np.ndarray]:
            """The rows at some of those cells, and with an axis at the next ones along it."""
            cells = np.flatnonzero(where)
            index = np.unravel_index(rng.permutation(cells)[:MOST_ROWS], where.shape)
            later = tuple(part + (n == axis) for n, part in enumerate(index))
            places = [index] if axis is None else [index, later]
            return [np.stack([c[at] for c in columns], 1, dtype=float) for at in places]

        slopes = _slopes(rows := table(is_whole)[0])
        pairs = [
            table(np.delete(is_whole, -1, axis) & np.delete(is_whole, 0, axis), axis)
            for axis in ordered_axes(problem)
        ]
        if pairs and len(earlier := np.concatenate([pair[0] for pair in pairs])) > len(rows) / 10:
            later = np.concatenate([pair[1] for pair in pairs])
            for _ in range(2):
                first, second = (each @ np.r_[1, -slopes] for each in (earlier, later))
                memory = 1 - np.var(second - first) / max(2 * np.var(first), 1e-30)
                slopes = _slopes(later - np.clip(memory, 0, 0.98) * earlier)
        terms = zip(slopes.astype(np.float32), given, strict=True)
        trend = sum(slope * np.nan_to_num(each) for slope, each in terms)
        return _changed(data - trend, problem, lambda x: x + trend)


def _slopes(rows: np.ndarray) -> np.ndarray:
    """Of the first column on the others."""
    if len(rows) <= 2 * rows.shape[1]:
        return np.zeros(rows.shape[1] - 1)
    gram = np.cov(rows.T)
    ridge = np.diag(np.diag(gram)[1:] * (1 / len(rows) + 1e-6) + 1e-12)
    return np.linalg.solve(gram[1:, 1:] + ridge, gram[1:, 0])
