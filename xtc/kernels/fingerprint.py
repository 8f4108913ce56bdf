"""A hash of an array's values that does not depend on how it is chunked."""

import math

import numpy as np

from xtc.kernels.compiler import kernel


def fingerprint(values: np.ndarray, counted: np.ndarray, *positions: np.ndarray) -> int:
    """Of the cells where `counted` is True, and their flat indices, the sum of `positions`."""
    *leading, columns = positions
    rows = np.broadcast_to(sum(leading), (*values.shape[:-1], 1)).ravel()
    flat = math.prod(values.shape[:-1]), -1
    if values.dtype.itemsize not in (1, 2, 4, 8):
        values = values.astype(np.float64)
    bits = np.ascontiguousarray(values).view(f"u{values.itemsize}").reshape(flat)
    return int(_hash(bits, np.ascontiguousarray(counted).reshape(flat), rows, columns.flat[0]))


def combined(*hashes: int) -> int:
    return sum(hashes) % 2**64


@kernel
def _hash(bits: np.ndarray, counted: np.ndarray, rows: np.ndarray, first: int) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(bits)):
        for j in range(bits.shape[1]):
            place = mixed(np.uint64(rows[i] + first + j + 1))
            total += mixed(place ^ np.uint64(bits[i, j])) * np.uint64(counted[i, j])
    return total


@kernel
def mixed(x: np.uint64) -> np.uint64:
    """SplitMix64's finaliser: each bit in changes half the bits out."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
