"""Between a grid and one with half as many cells along an axis.

Doubling is linear interpolation between cell centres, and halving is its transpose. Doubled again
and again, one coarse cell becomes a quadratic B-spline, which is smooth enough for a stiff model.
"""

import math

import numpy as np

from xtc.kernels.compiler import kernel


def halved(fine: np.ndarray, axis: int) -> np.ndarray:
    """The sums of neighbours with the weights ¼, ¾, ¾, ¼."""
    coarse, stacks = _resized(fine, axis, (fine.shape[axis] + 1) // 2)
    (_halve_rows if stacks[0].ndim == 3 else _halve_lines)(*stacks)
    return coarse


def doubled(coarse: np.ndarray, axis: int, length: int) -> np.ndarray:
    """`length` is twice the coarse one, or one less."""
    fine, stacks = _resized(coarse, axis, length)
    (_double_rows if stacks[0].ndim == 3 else _double_lines)(*stacks)
    return fine


def on_free_cells(residual: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The residual, with 0 wherever `diagonal` is."""
    out = np.empty(residual.shape, residual.dtype)
    _on_free_cells(residual.ravel(), diagonal.ravel(), out.ravel())
    return out


def add_finest(correction: np.ndarray, residual: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """correction + diagonal × residual, in place, with 0 wherever `diagonal` is."""
    _add_finest(correction.ravel(), residual.ravel(), diagonal.ravel())
    return correction


@kernel
def _on_free_cells(residual: np.ndarray, diagonal: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = residual[i] * np.float32(diagonal[i] > 0)


@kernel
def _add_finest(correction: np.ndarray, residual: np.ndarray, diagonal: np.ndarray) -> None:
    for i in range(correction.size):
        correction[i] = correction[i] * np.float32(diagonal[i] > 0) + diagonal[i] * residual[i]


def _resized(source: np.ndarray, axis: int, length: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """An empty result, and both arrays as stacks whose second axis is `axis`."""
    before, after = source.shape[:axis], source.shape[axis + 1 :]
    target = np.empty((*before, length, *after), source.dtype)
    width = math.prod(after)
    shape = math.prod(before), -1, *([width] if width > 1 else [])
    return target, [np.ascontiguousarray(source).reshape(shape), target.reshape(shape)]


@kernel
def _weights(j: int, length: int) -> tuple[np.float32, ...]:
    """Of the fine cells 2j − 1 to 2j + 2. At an end, a missing neighbour's share stays at home."""
    first, last = j == 0, 2 * j + 2 >= length
    return (
        np.float32(0.0 if first else 0.25),
        np.float32(1.0 if first else 0.75),
        np.float32(0.0 if 2 * j + 1 >= length else 1.0 if last else 0.75),
        np.float32(0.0 if last else 0.25),
    )


@kernel
def _halve_rows(fine: np.ndarray, coarse: np.ndarray) -> None:
    last = fine.shape[1] - 1
    for a in range(len(fine)):
        for j in range(coarse.shape[1]):
            u, v, w, z = _weights(j, last + 1)
            p, q = fine[a, max(2 * j - 1, 0)], fine[a, 2 * j]
            r, s = fine[a, min(2 * j + 1, last)], fine[a, min(2 * j + 2, last)]
            out = coarse[a, j]
            for b in range(out.size):
                out[b] = u * p[b] + v * q[b] + w * r[b] + z * s[b]


@kernel
def _halve_lines(fine: np.ndarray, coarse: np.ndarray) -> None:
    last, count = fine.shape[1] - 1, coarse.shape[1]
    far, near = np.float32(0.25), np.float32(0.75)
    for a in range(len(fine)):
        line, out = fine[a], coarse[a]
        inner = out[1:]
        for j in range(count - 2):
            i = 2 * j
            inner[j] = far * (line[i + 1] + line[i + 4]) + near * (line[i + 2] + line[i + 3])
        for j in (0, count - 1):
            u, v, w, z = _weights(j, last + 1)
            out[j] = u * line[max(2 * j - 1, 0)] + v * line[2 * j]
            out[j] += w * line[min(2 * j + 1, last)] + z * line[min(2 * j + 2, last)]


@kernel
def _double_rows(coarse: np.ndarray, fine: np.ndarray) -> None:
    last = coarse.shape[1] - 1
    far, near = np.float32(0.25), np.float32(0.75)
    for a in range(len(fine)):
        for i in range(fine.shape[1]):
            own, out = coarse[a, i // 2], fine[a, i]
            other = coarse[a, min(max(i // 2 + 2 * (i % 2) - 1, 0), last)]
            for b in range(out.size):
                out[b] = near * own[b] + far * other[b]


@kernel
def _double_lines(coarse: np.ndarray, fine: np.ndarray) -> None:
    far, near = np.float32(0.25), np.float32(0.75)
    for a in range(len(fine)):
        line, out = coarse[a], fine[a]
        out[0], out[-1] = line[0], line[-1]
        for j in range(line.size - 1):
            out[2 * j + 1] = near * line[j] + far * line[j + 1]
            out[2 * j + 2] = far * line[j] + near * line[j + 1]
