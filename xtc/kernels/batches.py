"""Loops over a batch of windows, each with its own conjugate-gradient scalars."""

import numpy as np

from xtc.kernels.compiler import kernel


def _rows(*arrays: np.ndarray) -> list[np.ndarray]:
    assert all(array.flags.c_contiguous for array in arrays)  # or a copy would be changed
    return [array.reshape(len(array), -1) for array in arrays]


def advance(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, image: np.ndarray, free: np.ndarray
) -> None:
    """In place: the best step along `direction`, whose image counts on the `free` cells alone."""
    _advance(*_rows(x, residual, direction, image, free))


@kernel
def _advance(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, image: np.ndarray, free: np.ndarray
) -> None:
    for n in range(len(x)):
        slope = curvature = 0.0
        for i in range(x.shape[1]):
            slope += direction[n, i] * residual[n, i]
            curvature += direction[n, i] * image[n, i]
        length = np.float32(slope / curvature if curvature > 1e-30 else 0.0)
        for i in range(x.shape[1]):
            x[n, i] += length * direction[n, i]
            residual[n, i] -= length * image[n, i] * free[n, i]


def turn(
    direction: np.ndarray,
    correction: np.ndarray,
    residual: np.ndarray,
    free: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """In place: the next direction. `sizes` holds each residual · correction, at first 0."""
    _turn(*_rows(direction, correction, residual, free), sizes)


@kernel
def _turn(
    direction: np.ndarray,
    correction: np.ndarray,
    residual: np.ndarray,
    free: np.ndarray,
    sizes: np.ndarray,
) -> None:
    for n in range(len(direction)):
        size = 0.0
        for i in range(direction.shape[1]):
            size += residual[n, i] * correction[n, i]
        beta = np.float32(size / sizes[n] if sizes[n] > 1e-30 else 0.0)
        sizes[n] = size
        for i in range(direction.shape[1]):
            direction[n, i] = correction[n, i] * free[n, i] + beta * direction[n, i]


def matrix_products(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """At each frequency. The variables' axes come after the windows' and before the others."""
    out = np.zeros(vectors.shape, vectors.dtype)
    flat = *vectors.shape[:2], -1
    _matrix_products(
        matrices.reshape(*matrices.shape[:3], -1), vectors.reshape(flat), out.reshape(flat)
    )
    return out


@kernel
def _matrix_products(matrices: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(out.shape[1]):
                for f in range(out.shape[2]):
                    out[n, i, f] += matrices[n, i, j, f] * vectors[n, j, f]
