"""Slices with nothing observed, such as a lost day or a dead row.

Low rank says nothing about them. Between completed neighbours, a straight line is hard to beat.
"""

from typing import Any

import numpy as np

from xtc.engine.grid import Array
from xtc.labels import blocks
from xtc.labels.order import neighbours
from xtc.methods.problem import Problem


def bridged(estimate: Array, problem: Problem, longest: float) -> Any:
    """Runs of up to `longest` empty slices along each ordered dim, interpolated."""
    if len(problem.seen) < 2:  # in a lone series, every gap is an empty slice
        return estimate
    for axis, seen in enumerate(problem.seen, len(problem.shape) - len(problem.seen)):
        if (steps := problem.steps[axis]) is None or seen.all() or not seen.any():
            continue
        indices, (before, after) = np.arange(len(seen)), neighbours(seen)
        run = np.cumsum(seen)
        is_short = np.bincount(run, ~seen)[run] <= longest
        if not (is_short & ~seen).any():
            continue
        before, after = np.where(is_short, before, indices), np.where(is_short, after, indices)
        places = np.concatenate([[0], np.cumsum(steps)])
        share = (places - places[before]) / np.maximum(places[after] - places[before], 1e-9)
        share = np.where(before == after, 0, share).astype(estimate.dtype)
        others = [other for other in range(estimate.ndim) if other != axis]
        low, high = (
            blocks.like(np.take(estimate, ends, axis), estimate) for ends in (before, after)
        )
        estimate = low + blocks.like(np.expand_dims(share, others), estimate) * (high - low)
    return estimate
