"""The spectrum of a batch of windows, as the inverse of the covariance that it stands for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from xtc.kernels import batches
from xtc.methods.spectral.lattice import Lattice

MOST_CROSSED = 6  # variables that get a full cross-spectrum; more are related by rotation alone
SLOPES = (0, 0.5, 1, 1.5, 2)
FLOOR = 1e-5  # of the mean power, which float32 still resolves
# Added to the diagonals of estimated matrices, times their size over the count of their samples.
ROTATION_RIDGE, CROSS_RIDGE = 3.0, 0.25


def mixed(matrix: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    """Each window's variables, combined by a matrix."""
    return x if matrix is None else (matrix @ x.reshape(*x.shape[:2], -1)).reshape(x.shape)


def rotation_of(x: np.ndarray, rough: np.ndarray) -> np.ndarray | None:
    """Combinations of the variables that are uncorrelated both in `x` and in its Laplacian.

    These are the maximum autocorrelation factors of geostatistics.
    """
    if (count := x.shape[1]) == 1:
        return None
    matrices = []
    for each in x, rough:
        rows = each.reshape(len(x), count, -1)
        rows = rows - rows.mean(axis=-1, keepdims=True)
        gram = (rows @ rows.transpose(0, 2, 1)).sum(axis=0, dtype=float) * count / x.size
        ridge = ROTATION_RIDGE * count**2 / x.size + 1e-4
        matrices.append(gram + np.diag(ridge * np.diag(gram) + 1e-9 * np.trace(gram) + 1e-20))
    return eigh(*matrices)[1].T.astype(np.float32)


@dataclass(frozen=True)
class Precision:
    """Q = L Rᵀ F⁻¹ P F R L, with the Laplacian L, the rotation R, and P at each frequency.

    L leaves a nearly flat spectrum, which smoothing does not distort, and has no jump at the ends.
    """

    lattice: Lattice
    rotation: np.ndarray | None
    inverse_spectrum: np.ndarray  # with two axes of variables, if it is a cross-spectrum
    diagonal: np.ndarray  # of that

    @classmethod
    def learn(cls, x: np.ndarray, lattice: Lattice, rotation: np.ndarray | None) -> "Precision":
        parts, count = lattice.transform(mixed(rotation, lattice.laplacian(x))), x.shape[1]
        averaged = math.prod(lattice.shape) ** (1 / 3)
        power = parts.real**2 + parts.imag**2
        trend = _trend(power, lattice)
        parts /= np.sqrt(trend)
        power = np.abs(lattice.smoothed(power / trend, averaged).real)
        power += FLOOR * power.mean(lattice.axes, keepdims=True) + np.float32(1e-14)
        if not 1 < count <= MOST_CROSSED:
            return cls(lattice, rotation, (inverse := 1 / (power * trend)), inverse)
        power *= np.float32(1 + CROSS_RIDGE * count / averaged)
        cross = np.empty((count, count, *parts[:, 0].shape), np.complex64)
        for i in range(count):
            cross[i, i] = power[:, i]
            for j in range(i):
                cross[i, j] = lattice.smoothed(parts[:, i] * parts[:, j].conj(), averaged)
                cross[j, i] = cross[i, j].conj()
        inverse = np.ascontiguousarray(np.moveaxis(_inverted(cross), 2, 0))
        inverse /= np.sqrt(trend[:, None] * trend[:, :, None])
        diagonal = np.stack([inverse[:, i, i].real for i in range(count)], axis=1)
        return cls(lattice, rotation, inverse, diagonal)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        lattice, rotation = self.lattice, self.rotation
        parts = lattice.transform(mixed(rotation, lattice.laplacian(x)))
        if self.inverse_spectrum.ndim > parts.ndim:
            parts = batches.matrix_products(self.inverse_spectrum, parts)
        else:
            parts *= self.inverse_spectrum
        back = None if rotation is None else rotation.T
        return lattice.laplacian(mixed(back, lattice.inverse(parts)))


def _trend(power: np.ndarray, lattice: Lattice) -> np.ndarray:
    """For each variable, the likeliest power of the Laplacian's eigenvalues.

    Rough data still has a steep spectrum after the Laplacian, which smoothing would flatten.
    """
    logs = np.log(lattice.eigenvalues + np.float32(lattice.resolution))
    logs -= logs.mean()
    pooled = power.sum(axis=0).reshape(power.shape[1], -1)
    misfits = [pooled @ np.exp(-np.float32(slope) * logs.ravel()) for slope in SLOPES]
    slopes = np.array(SLOPES, np.float32)[np.argmin(misfits, axis=0)]
    return np.exp(np.multiply.outer(slopes, logs))[None]


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Gauss-Jordan on the first two axes, in place. LAPACK would be called for each tiny matrix."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k].real
        matrices[k, k] = 1
        matrices[k] *= pivot
        for i in (i for i in range(len(matrices)) if i != k):
            factor = matrices[i, k].copy()
            matrices[i, k] = 0
            matrices[i] -= factor * matrices[k]
    return matrices
