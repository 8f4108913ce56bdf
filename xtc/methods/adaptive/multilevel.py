"""A preconditioner that crosses a wide gap in one step, for a tensor that is a single tile.

It is additive multigrid. Beside each cell's own correction come those of bumps 2, 4, 8, ... cells
wide along the smooth dims, each scaled by the inverse of its energy.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xtc.kernels import pyramid
from xtc.methods.adaptive.energy import Energy

WEAKEST_AXIS = 0.2  # of the smoothest one's weight; bumps do not spread along a rougher axis
SHORTEST = 4  # cells along an axis that is still halved
LEAST_FREE = 0.002  # the share of a level's bumps that must lie clear of observations
# The weight of the bumps, and the cost of cutting one off at an observation. These change the
# rate of convergence and not its limit; the rate is flat within a factor of three of each.
GAIN, CUT = 2.0, 3.0


@dataclass(frozen=True)
class Level:
    axes: tuple[int, ...]  # halved on the way here
    finer_shape: tuple[int, ...]
    anchoring: np.ndarray  # the squared share of each bump that lies on observations


def levels_for(data: np.ndarray, weights: Mapping[int, float]) -> list[Level]:
    """As many levels as the gaps have room for. `weights` are those of the smooth axes."""
    smooth = [n for n, weight in weights.items() if weight >= WEAKEST_AXIS * max(weights.values())]
    levels, share = [], (data == data).astype(np.float32)
    while axes := tuple(axis for axis in smooth if share.shape[axis] >= SHORTEST):
        finer_shape, share = share.shape, _halved(share, axes) / 2 ** len(axes)
        if np.mean(share < 0.05) < LEAST_FREE:
            break
        levels.append(Level(axes, finer_shape, share**2))
    return levels


class Multilevel:
    """Calling it gives the correction for a residual."""

    def __init__(self, levels: list[Level], energy: Energy, anchor: float):
        """`anchor` is the stiffness that holds an observed cell."""
        self.levels, self.scales = levels, []
        halvings = dict.fromkeys(energy.smoother.edges, 0)
        for level in levels:
            halvings |= {axis: halvings[axis] + 1 for axis in level.axes}
            bumps = {axis: bump(count) for axis, count in halvings.items()}
            size = float(math.prod(each @ each for each in bumps.values()))
            self.scales.append(
                GAIN / size / (energy.of_bump(bumps) + CUT * anchor * level.anchoring)
            )

    def __call__(self, residual: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """`diagonal` is the plain preconditioner, which is 0 on the cells that stay fixed."""
        residuals = [pyramid.on_free_cells(residual, diagonal)]
        for level in self.levels:
            residuals.append(_halved(residuals[-1], level.axes))
        correction = np.zeros_like(residuals[-1])
        for level, scale in zip(self.levels[::-1], self.scales[::-1], strict=True):
            correction += scale * residuals.pop()
            for axis in level.axes[::-1]:
                correction = pyramid.doubled(correction, axis, level.finer_shape[axis])
        return pyramid.add_finest(correction, residual, diagonal)


def _halved(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    for axis in axes:
        array = pyramid.halved(array, axis)
    return array


@functools.cache
def bump(halvings: int) -> np.ndarray:
    """One coarse cell's profile on the finest grid."""
    profile = np.ones(1)
    for _ in range(halvings):
        profile = np.convolve(profile.repeat(2), [0.25, 0.5, 0.25])
    return profile
