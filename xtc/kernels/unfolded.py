"""Matrix products on a tile's unfolding, whose rows are the axes in `side`."""

import math
from collections.abc import Sequence

import numpy as np

Side = tuple[int, ...]
Shape = tuple[int, ...]

# Sums over columns are taken in panels this wide and added up in float64, which keeps the
# rounding of float32 products from growing with the tensor.
PANEL = 16384


def _side_first(side: Side, ndim: int) -> list[int]:
    return [*side, *(axis for axis in range(ndim) if axis not in side)]


def unfold(tile: np.ndarray, side: Side) -> np.ndarray:
    rows = math.prod(tile.shape[axis] for axis in side)
    return tile.transpose(_side_first(side, tile.ndim)).reshape(rows, -1)


def fold(matrix: np.ndarray, side: Side, shape: Shape) -> np.ndarray:
    order = _side_first(side, len(shape))
    return matrix.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def join(side: Side, shape: Shape, places: Sequence[tuple], *tiles: np.ndarray) -> np.ndarray:
    """Tiles as one block, laid out so that unfolding it copies nothing."""
    block = fold(np.empty(math.prod(shape), tiles[0].dtype), side, shape)
    for place, tile in zip(places, tiles, strict=True):
        block[place] = tile
    return block


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left rightᵀ in float64. NumPy takes the symmetric product when the two are one."""
    total = np.zeros((len(left), len(right)))
    for first in range(0, left.shape[1], PANEL):
        total += left[:, first : first + PANEL] @ right[:, first : first + PANEL].T
    return total


def correlate(tile: np.ndarray, side: Side, other: np.ndarray | None = None) -> np.ndarray:
    """Y [Zᵀ, 1] for the unfolding Y and the matrix Z = `other`, which is Y if left out."""
    matrix = unfold(tile, side)
    ones = np.ones((1, matrix.shape[1]), matrix.dtype)
    return np.hstack([inner(matrix, matrix if other is None else other), inner(matrix, ones)])


def project(tile: np.ndarray, side: Side, basis: np.ndarray) -> np.ndarray:
    return basis.T @ unfold(tile, side)


def expand(
    source: np.ndarray, side: Side, shape: Shape, matrix: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    """matrix source + bias 1ᵀ, folded to `shape`."""
    # For the last axis the transposed product is already in the tile's own order.
    is_last = side[0] == len(shape) - len(side)
    product = (source.T @ matrix.T).T if is_last else matrix @ source
    if bias.any():
        product += bias[:, None]
    return fold(product, side, shape)


def multiply(tile: np.ndarray, side: Side, matrix: np.ndarray, bias: np.ndarray) -> np.ndarray:
    return expand(unfold(tile, side), side, tile.shape, matrix, bias)
