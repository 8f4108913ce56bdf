"""What anyone would try first, as a yardstick."""

import numpy as np

from xtc.methods.base import Problem


def interpolate(data: np.ndarray, axis: int, problem: Problem) -> np.ndarray:
    """Linear along an axis, level past the ends, and 0 (the mean) where a line has nothing."""
    steps = problem.steps[axis]
    assert steps is not None
    lines = np.moveaxis(data, axis, -1)
    length = lines.shape[-1]
    seen, indices = lines == lines, np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(seen, indices, -1), axis=-1)
    after = np.minimum.accumulate(np.where(seen, indices, length)[..., ::-1], axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    before, after = before.clip(0, length - 1), after.clip(0, length - 1)
    positions = np.concatenate([[0], np.cumsum(steps)]).astype(np.float32)
    along = (positions - positions[before]) / np.maximum(positions[after] - positions[before], 1e-9)
    low, high = (np.take_along_axis(lines, index, axis=-1) for index in (before, after))
    return np.moveaxis(np.nan_to_num(low + along.clip(0, 1) * (high - low)), -1, axis)
