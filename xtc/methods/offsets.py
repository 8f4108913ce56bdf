"""An additive model: a level, plus an offset for each index of each dim."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import PerTile, Tensor
from xtc.kernels import vectors

ROUNDS = 3


@recorded("offsets")
@dataclass(frozen=True)
class Offsets:
    level: float
    variance: float  # of the data about the level
    by_axis: list[np.ndarray]
    counts: list[np.ndarray]  # of the observed cells at each index

    def parts(self, engine: Engine) -> list[PerTile]:
        return [engine.along(axis, offsets) for axis, offsets in enumerate(self.by_axis)]


def shifted(x: np.ndarray, sign: float, level: float, *parts: np.ndarray) -> np.ndarray:
    """x ± (level + offsets)."""
    *first, last = [sign * part for part in parts] or [0.0]
    out = x + sum(first, sign * level)
    out += last
    return out


def fit_offsets(
    engine: Engine, data: Tensor, steps: Sequence[np.ndarray | None], is_rough: bool = False
) -> Offsets:
    """Backfitting. Each dim's offsets are shrunk by as much as their spread is chance."""
    [moments] = engine.compute(engine.reduce_along(0, vectors.row_moments, data, 0))
    count, total, squares = moments.sum(axis=0).tolist()
    level = total / max(count, 1)
    by_axis = [np.zeros(length) for length in engine.grid.shape]
    fitted = Offsets(level, squares / max(count, 1) - level**2, by_axis, list(by_axis))
    axes = list(range(len(by_axis)))
    if len(axes) == 2:  # a panel starts the same whichever way it is laid out
        axes.sort(key=lambda axis: steps[axis] is not None)
    for _ in range(1 if is_rough else ROUNDS):
        for axis in axes:
            rest = engine.map(shifted, data, -1.0, level, *fitted.parts(engine))
            [moments] = engine.compute(engine.reduce_along(axis, vectors.row_moments, rest, axis))
            by_axis[axis], fitted.counts[axis] = _shrunk(moments, by_axis[axis]), moments[:, 0]
    for offsets, counts, step in zip(by_axis, fitted.counts, steps, strict=True):
        if step is not None and counts.any():  # an empty slice takes after its neighbours
            positions = np.concatenate([[0], np.cumsum(step)])
            offsets[:] = np.interp(positions, positions[counts > 0], offsets[counts > 0])
    return fitted


def _shrunk(moments: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Empirical Bayes, with both variances from a one-way analysis of variance."""
    counts, sums, squares = moments.T
    groups, total, sizes = np.count_nonzero(counts), counts.sum(), np.maximum(counts, 1)
    if total == groups:  # one cell a group: offsets cannot be told from noise
        return np.zeros(len(counts))
    within = max((squares - sums**2 / sizes).sum() / (total - groups), 1e-12)
    sums = sums + counts * earlier
    between = max(((sums**2 / sizes).sum() - within * groups) / total, 0)
    return between * sums / (between * counts + within)
