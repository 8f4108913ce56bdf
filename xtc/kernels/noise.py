"""Gaussian noise that is a function of the place, so that any part of it can be made alone."""

import math
from collections.abc import Sequence

import numpy as np

from xtc.kernels.compiler import kernel
from xtc.kernels.fingerprint import mixed

# Any odd numbers with unrelated bits will do.
_STRIDE, _SALT = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)


def white_noise(key: Sequence[int], indices: Sequence[np.ndarray]) -> np.ndarray:
    """Standard normal float32, on the grid of those indices. Another key gives other noise."""
    rows = np.random.SeedSequence(key).generate_state(1, np.uint64)
    for along in indices[:-1]:
        rows = _branched(rows, along.astype(np.uint64))
    noise = _normals(rows, indices[-1].astype(np.uint64))
    return noise.reshape([len(along) for along in indices])


@kernel
def _branched(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), len(indices)), np.uint64)
    for i in range(len(rows)):
        for j in range(len(indices)):
            out[i, j] = mixed((rows[i] ^ _SALT) + _STRIDE * indices[j])
    return out.ravel()


@kernel
def _normals(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Box and Muller's method, on the two halves of a hash."""
    out = np.empty((len(rows), len(indices)), np.float32)
    for i in range(len(rows)):
        for j in range(len(indices)):
            bits = mixed(rows[i] + _STRIDE * indices[j])
            size = np.float32(((bits >> np.uint64(32)) + 0.5) / 2**32)
            turn = np.float32((bits & np.uint64(2**32 - 1)) * (2 * math.pi / 2**32))
            out[i, j] = math.sqrt(-2 * math.log(size)) * math.cos(turn)
    return out
