"""Differences between neighbours along one axis of a tile.

`before` and `after` are the planes next to the tile, or None at the tensor's edge.
"""

import math

import numpy as np

from xtc.kernels.compiler import kernel
from xtc.kernels.unfolded import SHORT
from xtc.kernels.vectors import row_moments

Plane = np.ndarray | None


def _stack(tile: np.ndarray, axis: int) -> np.ndarray:
    return tile.reshape(math.prod(tile.shape[:axis]), tile.shape[axis], -1)


def roughness(data: np.ndarray, after: Plane, axis: int) -> np.ndarray:
    """The sum of squared differences over observed pairs, and the number of pairs."""
    squares = (
        np.diff(data if after is None else np.concatenate([data, after], axis), axis=axis) ** 2
    )
    pairs, total, _ = row_moments(squares.reshape(1, -1), 0)[0]
    return np.array([total, pairs])


def laplacian(x: np.ndarray, axes: tuple[int, ...], *operands: Plane) -> np.ndarray:
    """L x for the graph whose edges join neighbours along `axes`.

    For each axis come three operands: the weights of the edges before each index and after the
    last, then the planes before and after.
    """
    out = np.zeros(x.shape, x.dtype)
    for n, axis in enumerate(axes):
        weights, before, after = operands[3 * n : 3 * n + 3]
        assert weights is not None
        edges, cells, sums = weights.ravel(), _stack(x, axis), _stack(out, axis)
        if (width := cells.shape[2]) < SHORT:
            flat = len(cells), -1
            _add_interleaved(
                cells.reshape(flat), edges[1:-1].repeat(width), width, sums.reshape(flat)
            )
        else:
            _add_rows(cells, edges, sums)
        for end, plane in ((0, before), (-1, after)):
            if plane is not None:
                sums[:, end] += edges[end] * (cells[:, end] - _stack(plane, axis)[:, 0])
    return out


@kernel
def _add_rows(cells: np.ndarray, edges: np.ndarray, sums: np.ndarray) -> None:
    last = cells.shape[1] - 1
    for a in range(len(cells)):
        for i in range(last + 1):
            low, here, high = cells[a, max(i - 1, 0)], cells[a, i], cells[a, min(i + 1, last)]
            out, down, up = sums[a, i], edges[i], edges[i + 1]
            for b in range(here.size):
                out[b] += down * (here[b] - low[b]) + up * (here[b] - high[b])


@kernel
def _add_interleaved(cells: np.ndarray, edges: np.ndarray, width: int, sums: np.ndarray) -> None:
    """For rows too short to vectorise: neighbours are `width` apart in one long row."""
    for a in range(len(cells)):
        low, high = cells[a, : edges.size], cells[a, width:]
        out = sums[a, : edges.size]
        for j in range(edges.size):
            out[j] += edges[j] * (low[j] - high[j])
        out = sums[a, width:]
        for j in range(edges.size):
            out[j] += edges[j] * (high[j] - low[j])
