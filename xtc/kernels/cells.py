"""Fused cell-wise loops. In `data`, NaN marks a gap."""

import numpy as np

from xtc.kernels.compiler import kernel
from xtc.kernels.unfolded import copied


def zero_gaps(data: np.ndarray) -> np.ndarray:
    return fill_gaps(data, np.zeros_like(data))


def fill_gaps(data: np.ndarray, x: np.ndarray) -> np.ndarray:
    return extrapolate(data, x, x, 0.0)


def add(*terms: np.ndarray) -> np.ndarray:
    if len(terms) == 3 and all(_is_like(term, terms[0]) for term in terms):
        total = np.empty_like(terms[0])
        _add_three(*(term.ravel() for term in (*terms, total)))
        return total
    first, *others = sorted(terms, key=lambda term: term.flags.c_contiguous)
    is_plain = others and first.flags.c_contiguous
    total = first + others.pop() if is_plain else copied(first)
    for term in others:
        total += term
    return total


def _is_like(term: np.ndarray, other: np.ndarray) -> bool:
    return term.flags.c_contiguous and (term.shape, term.dtype) == (other.shape, other.dtype)


@kernel
def _add_three(a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = a[i] + b[i] + c[i]


def extrapolate(data: np.ndarray, x: np.ndarray, before: np.ndarray, theta: float) -> np.ndarray:
    """x + θ (x − before) on the gaps, and the data elsewhere."""
    out = np.empty(x.shape, x.dtype)
    _extrapolate(data.ravel(), x.ravel(), before.ravel(), x.dtype.type(theta), out.ravel())
    return out


@kernel
def _extrapolate(
    data: np.ndarray, x: np.ndarray, before: np.ndarray, theta: float, out: np.ndarray
) -> None:
    for i in range(out.size):
        ahead = x[i] + theta * (x[i] - before[i])
        out[i] = ahead if np.isnan(data[i]) else data[i]


def movement(new: np.ndarray, x: np.ndarray, offset: float) -> np.ndarray:
    """‖new − x‖² and ‖x + offset‖²."""
    return np.array(_movement(new.ravel(), x.ravel(), offset))


@kernel
def _movement(new: np.ndarray, x: np.ndarray, offset: float) -> tuple[float, float]:
    moved = size = 0.0
    for i in range(x.size):
        moved += np.float64(new[i] - x[i]) ** 2
        size += (x[i] + offset) ** 2
    return moved, size


def misfit(data: np.ndarray, x: np.ndarray) -> float:
    """‖x − data‖² over the observed cells."""
    return float(movement(fill_gaps(data, x), x, 0.0)[0])


def slices_seen(observed: np.ndarray) -> list[np.ndarray]:
    """For each axis, which of its slices hold an observation."""
    axes = set(range(observed.ndim))
    return [np.asarray(observed.any(tuple(axes - {axis}))) for axis in sorted(axes)]
