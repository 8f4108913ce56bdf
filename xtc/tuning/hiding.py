"""Choosing observed cells to hide. Each function returns True where a cell is to be hidden."""

import math

import numpy as np

MOST_SHIFTS = 40


def scattered(observed: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    return observed & (rng.random(observed.shape, np.float32) < share)


def slices(observed: np.ndarray, axis: int, share: float, rng: np.random.Generator) -> np.ndarray:
    others = tuple(other for other in range(observed.ndim) if other != axis)
    seen = np.flatnonzero(observed.any(axis=others))
    chosen = np.zeros(observed.shape[axis], bool)
    chosen[rng.choice(seen, max(round(share * len(seen)), 1), replace=False)] = True
    return observed & np.expand_dims(chosen, others)


def gap_shaped(
    observed: np.ndarray, gaps: np.ndarray, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Pieces of the real gaps, moved along a dim onto observed cells.

    Scattered cells would favour smoothing that fails inside clouds.
    """
    wanted = share * np.count_nonzero(observed)
    extents = _extents(observed, gaps)
    hidden = np.zeros_like(observed)
    for _ in range(MOST_SHIFTS):
        if (missing := wanted - np.count_nonzero(hidden)) < 0.3 * wanted:
            break
        free = observed & ~hidden
        moved = max(
            (
                free & np.roll(gaps, rng.integers(1, max(n, 2)), axis)
                for axis, n in enumerate(gaps.shape)
            ),
            key=np.count_nonzero,
        )
        hidden |= _some_pieces(moved, extents, missing, rng)
    is_usable = 0 < np.count_nonzero(hidden) <= min(3 * wanted, 0.9 * np.count_nonzero(observed))
    return hidden if is_usable else scattered(observed, share, rng)


def _extents(observed: np.ndarray, gaps: np.ndarray) -> list[int]:
    """About twice the length of a gap along each axis, and 1 where gaps fall independently."""
    extents = []
    for axis, length in enumerate(gaps.shape):
        gap, known = (np.moveaxis(mask, axis, 0) for mask in (gaps, gaps | observed))
        pairs = known[1:] & known[:-1]
        count = max(int(np.count_nonzero(pairs)), 1)
        share = np.count_nonzero(gap[1:] & pairs) / count
        by_chance = 2 * share * (1 - share) * count
        borders = np.count_nonzero((gap[1:] != gap[:-1]) & pairs)
        extent = 4 * by_chance / borders if borders else math.inf
        extents.append(1 if borders > 0.8 * by_chance else int(min(extent, length)))
    return extents


def _some_pieces(
    cells: np.ndarray, extents: list[int], count: float, rng: np.random.Generator
) -> np.ndarray:
    """The cells in randomly chosen boxes, until there are about `count`."""
    indices = np.nonzero(cells)
    boxes = np.ravel_multi_index(
        [index // extent for index, extent in zip(indices, extents, strict=True)], cells.shape
    )
    _, box_of_cell, sizes = np.unique(boxes, return_inverse=True, return_counts=True)
    order = rng.permutation(len(sizes))
    taken = np.zeros(len(sizes), bool)
    taken[order[: np.searchsorted(np.cumsum(sizes[order]), count) + 1]] = True
    chosen = np.zeros_like(cells)
    chosen[indices] = taken[box_of_cell]
    return chosen
