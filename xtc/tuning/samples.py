"""The parts of a large tensor on which settings are tried."""

import math

import dask
import numpy as np

from xtc.engine.grid import Array
from xtc.kernels.unfolded import Shape

WHOLE_CELLS = 700_000  # a tensor up to this size is its own sample
BOX_CELLS = 400_000
MOST_BOXES = 3
LARGEST_SHARE = 1 / 12  # of a large tensor, since a search costs several fits
LEAST_OBSERVED = 50_000  # so a sparse tensor gets a larger sample
MOST_CELLS = 8_000_000
TRIES = 4  # boxes looked at for each one taken

Place = tuple[slice, ...]


def choose_boxes(
    observed: Array, gaps: Array, seen: int, codes: int, rng: np.random.Generator
) -> list[Place]:
    """Boxes around real gaps, with the tensor's own mix of gaps and observations.

    A cell of a class map costs as much as its `codes`, so its boxes are smaller.
    """
    shape, cells = observed.shape, observed.size
    box_cells = min(max(BOX_CELLS, LEAST_OBSERVED * cells / seen), MOST_CELLS) / codes**0.5
    if cells <= max(WHOLE_CELLS / codes**0.5, 1.5 * box_cells):
        return [tuple(slice(0, length) for length in shape)]
    count = min(max(int(LARGEST_SHARE * cells / box_cells), 1), MOST_BOXES)
    box = _box_shape(shape, box_cells)
    axes = set(range(len(shape)))
    marginals = dask.compute(*(gaps.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)))

    def around_a_gap(marginal: np.ndarray, extent: int) -> slice:
        centre = int(rng.choice(len(marginal), p=marginal / marginal.sum()))
        start = min(max(centre - extent // 2, 0), len(marginal) - extent)
        return slice(start, start + extent)

    places = [tuple(map(around_a_gap, marginals, box)) for _ in range(TRIES * count)]
    [shares] = dask.compute([(observed[place].mean(), gaps[place].mean()) for place in places])
    usual = np.array([seen, marginals[0].sum()]) / cells
    oddness = np.abs(np.log(np.maximum(shares, 1e-30) / usual)).sum(axis=1)
    return [places[index] for index in np.argsort(oddness, kind="stable")[:count]]


def _box_shape(shape: Shape, cells: float) -> Shape:
    """Short dims stay whole, and the long ones share what is left equally."""
    longest = max(shape)
    while math.prod(min(length, longest) for length in shape) > cells:
        longest = int(0.97 * longest)
    return tuple(min(length, longest) for length in shape)
