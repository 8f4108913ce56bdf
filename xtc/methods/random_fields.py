"""Stationary Gaussian fields, as sums of noise at several scales.

Each term is white noise on a lattice, refined by a cubic B-spline. Its spacing along an axis sets
how far it stays alike. Any region can be made alone, and agrees with its neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xtc.kernels.noise import white_noise

WHITE, CONSTANT = 0, -1  # spacings: no two cells are alike, or all are
TAPS = np.arange(4)


@dataclass(frozen=True)
class Term:
    share: float  # of the variance
    spacings: tuple[int, ...]  # for each axis


def random_field(
    terms: Sequence[Term], key: Sequence[int], indices: Sequence[np.ndarray]
) -> np.ndarray:
    """Float32 on the grid of those indices, which rise. Its variance is the sum of the shares."""
    total = np.zeros([len(along) for along in indices], np.float32)
    for number, term in enumerate(terms):
        total += _made(term, [*key, number], indices)
    return total


def correlation(spacing: int, lags: np.ndarray) -> np.ndarray:
    """Of a term along one axis, on average over the places."""
    if spacing in (WHITE, CONSTANT):
        return np.where(lags == 0, 1.0, float(spacing == CONSTANT))
    starts = (np.arange(8) + 0.5) / 8
    (first, weights), (later, others) = _spline(starts), _spline(starts + lags[:, None] / spacing)
    is_shared = (first[:, None] + TAPS)[..., None] == (later[..., None] + TAPS)[..., None, :]
    return np.einsum("sa,lsb,lsab->l", weights, others, is_shared) / len(starts)


def _made(term: Term, key: Sequence[int], indices: Sequence[np.ndarray]) -> np.ndarray:
    shifts = np.random.default_rng(key).random(len(indices))  # so that no lattice shows in a mean
    nodes, splines = list(indices), {}
    for axis, spacing in enumerate(term.spacings):
        if spacing == CONSTANT:
            nodes[axis] = np.zeros(1, int)
        elif spacing != WHITE:
            first, weights = _spline(indices[axis] / spacing + shifts[axis])
            nodes[axis] = np.arange(first[0], first[-1] + len(TAPS))
            splines[axis] = first - first[0], weights.astype(np.float32)
    noise = white_noise(key, nodes) * np.float32(math.sqrt(term.share))
    for axis in sorted(splines, reverse=True):  # whole rows are cheapest to move, so they go last
        first, weights = splines[axis]
        weights = weights.reshape(-1, *[1] * (noise.ndim - axis - 1), len(TAPS))
        noise = sum(noise.take(first + tap, axis) * weights[..., tap] for tap in TAPS)
    return noise


def _spline(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each place's first node, and the weights of its four, whose squares sum to 1."""
    first = np.floor(places)
    t, s = places - first, 1 - places + first
    weights = np.stack([s**3, 4 - 6 * t**2 + 3 * t**3, 4 - 6 * s**2 + 3 * s**3, t**3], axis=-1)
    return first.astype(int), weights / np.linalg.norm(weights, axis=-1, keepdims=True)
