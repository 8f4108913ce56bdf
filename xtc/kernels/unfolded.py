"""Matrix products on a tile's unfolding, whose rows are the axes in `side`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Side = tuple[int, ...]
Shape = tuple[int, ...]

# Sums over columns are taken in panels this wide and added up in float64, which keeps the
# rounding of float32 products from growing with the tensor.
PANEL = 16384
SHORT = 16  # an axis too short for NumPy's inner loops


def _side_first(side: Side, ndim: int) -> list[int]:
    return [*side, *(axis for axis in range(ndim) if axis not in side)]


def _is_last(side: Side, ndim: int) -> bool:
    """Then the transposed unfolding is the tile in its own order."""
    return side[0] == ndim - len(side)


def unfold(tile: np.ndarray, side: Side) -> np.ndarray:
    rows = math.prod(tile.shape[axis] for axis in side)
    moved = tile.transpose(_side_first(side, tile.ndim))
    if not (moved.flags.c_contiguous or _is_last(side, tile.ndim)):
        moved = copied(moved)
    return moved.reshape(rows, -1)


def copied(array: np.ndarray) -> np.ndarray:
    copy = np.empty(array.shape, array.dtype)
    _assign(copy, array)
    return copy


def _assign(target: np.ndarray, source: np.ndarray) -> None:
    """NumPy is slow over a short last axis, such as colour, unless it moves as one item."""
    if source.shape[-1] < 4 * SHORT and target.strides[-1] == source.strides[-1] == source.itemsize:
        item = f"V{source.shape[-1] * source.itemsize}"
        target, source = target.view(item), source.view(item)
    target[...] = source


def fold(matrix: np.ndarray, side: Side, shape: Shape) -> np.ndarray:
    order = _side_first(side, len(shape))
    return matrix.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


@dataclass(frozen=True)
class Pencil:
    """Tiles that together span `side`: their joint shape, and the place of each."""

    side: Side
    shape: Shape
    places: Sequence[tuple[slice, ...]]

    def join(self, tiles: Sequence[np.ndarray]) -> np.ndarray:
        """The tiles as one block, laid out so that unfolding it copies nothing."""
        block = np.empty(self.shape, tiles[0].dtype)
        if not _is_last(self.side, len(self.shape)):
            block = fold(block, self.side, self.shape)
        for place, tile in zip(self.places, tiles, strict=True):
            _assign(block[place], tile)
        return block


def gram(side: Side, tile: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    """`correlate`, for the unfolding of another tile."""
    return correlate(tile, side, None if other is None else unfold(other, side))


def joined_gram(pencil: Pencil, *tiles: np.ndarray) -> np.ndarray:
    """From one pencil's tiles, and then those of the other tensor if there is one."""
    count = len(pencil.places)
    blocks = (pencil.join(tiles[i : i + count]) for i in range(0, len(tiles), count))
    return gram(pencil.side, *blocks)


def joined_multiply(
    pencil: Pencil, matrix: np.ndarray, bias: np.ndarray | None, *tiles: np.ndarray
) -> np.ndarray:
    return multiply(pencil.join(tiles), pencil.side, matrix, bias)


def correlate(tile: np.ndarray, side: Side, other: np.ndarray | None = None) -> np.ndarray:
    """Y [Zᵀ, 1] in float64, for the unfolding Y and the matrix Z = `other`, by default Y."""
    left = unfold(tile, side)
    right = left if other is None else other
    total = np.zeros((len(left), len(right) + 1))
    ones = np.ones(min(PANEL, left.shape[1]), left.dtype)
    for first in range(0, left.shape[1], PANEL):
        panel = left[:, first : first + PANEL]
        # NumPy takes the symmetric product, at half the cost, when both sides are one array.
        total[:, :-1] += panel @ right[:, first : first + PANEL].T
        total[:, -1] += panel @ ones[: panel.shape[1]]
    return total


def _as_stack(shape: Shape, side: Side) -> tuple[int, int, int] | None:
    """A tile as a stack of matrices with a middle axis for rows, if BLAS does well on those."""
    before, after = math.prod(shape[: side[0]]), math.prod(shape[side[0] + 1 :])
    return (before, -1, after) if len(side) == 1 and before > 1 and after >= SHORT else None


def project(tile: np.ndarray, side: Side, basis: np.ndarray) -> np.ndarray:
    if tile.flags.c_contiguous and (stack := _as_stack(tile.shape, side)):
        return unfold(basis.T @ tile.reshape(stack), (1,))
    return basis.T @ unfold(tile, side)


def expand(
    source: np.ndarray, side: Side, shape: Shape, matrix: np.ndarray, bias: np.ndarray | None
) -> np.ndarray:
    """matrix source + bias 1ᵀ, folded to `shape`."""
    is_thin = 0 < len(source) < len(matrix)
    if is_thin and bias is not None and bias.any():  # as one more row, which saves a pass
        matrix, bias = np.column_stack([matrix, bias]), None
        source = np.vstack([source, np.ones(source.shape[1], source.dtype)])
    if is_thin and (stack := _as_stack(shape, side)):
        return (matrix @ fold(source, (1,), (stack[0], len(source), stack[2]))).reshape(shape)
    is_last = _is_last(side, len(shape))
    product = source.T @ matrix.T if is_last else matrix @ source
    if bias is not None and bias.any():
        (_add_to_columns if is_last else _add_to_rows)(product, bias)
    return fold(product.T if is_last else product, side, shape)


def _add_to_rows(matrix: np.ndarray, bias: np.ndarray) -> None:
    matrix += bias[:, None]


def _add_to_columns(matrix: np.ndarray, bias: np.ndarray) -> None:
    """Many rows at a time, since each may be short."""
    count = min(max(4096 // bias.size, 1), len(matrix))
    whole = len(matrix) // count * count
    matrix[:whole].reshape(-1, count * bias.size)[...] += np.tile(bias, count)
    matrix[whole:] += bias


def multiply(
    tile: np.ndarray, side: Side, matrix: np.ndarray, bias: np.ndarray | None
) -> np.ndarray:
    stack = _as_stack(tile.shape, side)
    if bias is None and stack and tile.flags.c_contiguous:
        return (matrix @ tile.reshape(stack)).reshape(tile.shape)
    return expand(unfold(tile, side), side, tile.shape, matrix, bias)
