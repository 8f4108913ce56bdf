"""What a mode has in common across the tensor, as the inverse of its covariance."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack, toeplitz

from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Tensor

LONGEST_DENSE = 1024
THIN_RANK = 48
STATIONARY_SHARE = 0.9


@recorded("dense")
@dataclass(frozen=True)
class Dense:
    matrix: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return np.diag(self.matrix)

    def of_bump(self, profile: np.ndarray) -> float:
        """The Rayleigh quotient of a profile, averaged over a few places along the mode."""
        bumps = _placed(profile.tobytes(), len(self.matrix))
        return float(np.vdot(bumps, self.matrix @ bumps))

    def term(self, engine: Engine, x: Tensor, axis: int) -> Tensor:
        return engine.multiply(x, (axis,), self.matrix)


@recorded("thin")
@dataclass(frozen=True)
class Thin:
    """bulk I + U diag(excess) Uᵀ, for a mode too long for a square matrix."""

    bulk: float
    vectors: np.ndarray
    excess: np.ndarray

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.bulk + self.vectors**2 @ self.excess

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.vectors.astype(np.float32), (self.vectors * self.excess).astype(np.float32)

    def of_bump(self, profile: np.ndarray) -> float:
        overlaps = _placed(profile.tobytes(), len(self.vectors)).T @ self._factors[0]
        return float(self.bulk + (overlaps**2 @ self.excess).sum())

    def term(self, engine: Engine, x: Tensor, axis: int) -> Tensor:
        """Without the bulk, which `Energy` applies for all modes at once."""
        vectors, scaled = self._factors
        return engine.expand(engine.project(x, (axis,), vectors), scaled)


@lru_cache(32)
def _placed(profile_bytes: bytes, length: int, count: int = 8) -> np.ndarray:
    """Columns that hold the profile at evenly spread places, with a total square of 1."""
    profile = np.frombuffer(profile_bytes)
    columns = np.zeros((length + len(profile), count), np.float32)
    for column, first in enumerate(np.linspace(0, length - 1, count).astype(int)):
        columns[first : first + len(profile), column] = profile
    columns = columns[len(profile) // 2 :][:length]
    return columns / np.linalg.norm(columns)


def dense(gram: np.ndarray, floor: float, ordered: bool, weight: float) -> Dense:
    """(G + floor K)⁻¹, scaled so that the data costs `weight` a cell. G has mean eigenvalue 1.

    K is what is expected before the data speaks. With no order it is I. With one it is mostly the
    stationary covariance nearest to G, which makes it an autoregression of every order at once.
    """
    size = len(gram)
    gram = gram[:, :size] + gram[:, :size].T
    gram = gram * (size / np.trace(gram)) if np.trace(gram) > 0 else np.eye(size)
    prior = np.eye(size)
    if ordered:
        prior += STATIONARY_SHARE * (toeplitz(_autocorrelation(gram)) - prior)
    # The second bound keeps the sum positive definite over the rounding of a float32 Gram matrix.
    precision = _inverse(gram + floor * prior + 1e-7 * size**0.5 * np.eye(size))
    return Dense((precision * (weight * size / np.vdot(precision, gram))).astype(np.float32))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """By Cholesky's method, which is twice as fast, unless rounding has left it indefinite."""
    factor, failure = lapack.dpotrf(matrix)
    if failure:
        return np.linalg.inv(matrix)
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T


def _autocorrelation(gram: np.ndarray) -> np.ndarray:
    """Every lag is divided by the full length, which keeps its Toeplitz matrix semidefinite."""
    size, spread = len(gram), np.sqrt(np.maximum(np.diag(gram), 1e-6))
    # Read back with rows one longer, each diagonal of the upper triangle becomes a column.
    skewed = np.zeros(size * (2 * size + 1))
    skewed[: 2 * size * size].reshape(size, -1)[:, :size] = gram / spread / spread[:, None]
    sums = skewed.reshape(size, -1)[:, :size].sum(axis=0)
    return np.concatenate([[1], sums[1:] / size])


def thin(
    cross: np.ndarray, square: np.ndarray, energy: np.ndarray, floor: float, weight: float
) -> Thin:
    """The same from a sketch, with all that lies outside it spread evenly."""
    size, total = len(cross), max(float(energy[0]), 1e-300)
    vectors = _orthonormal(cross[:, :-1])
    # With cross = G Q and square = Qᵀ G Q, Nyström's approximation is cross square⁻¹ crossᵀ.
    factor = vectors.T @ cross[:, :-1]
    squares, rotation = np.linalg.eigh(
        factor @ np.linalg.pinv(square[:, :-1], 1e-7, True) @ factor.T
    )
    variances = np.maximum(squares[::-1], 0) * size / total
    rest = max(size - variances.sum(), 0)
    kept, bulk = 1 / (variances + floor), 1 / (rest / (size - vectors.shape[1]) + floor)
    scale = weight * size / (kept @ variances + bulk * rest)
    return Thin(
        float(scale * bulk), vectors @ rotation[:, ::-1], scale * np.minimum(kept - bulk, 0)
    )


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span. Cholesky's method twice over takes a fifth of the time of an SVD."""
    basis = columns
    for _ in range(2):
        factor, failure = lapack.dpotrf(basis.T @ basis)
        if failure or np.diag(factor).min() < 1e-6 * np.diag(factor).max():
            return np.linalg.svd(columns, full_matrices=False)[0]
        basis = basis @ lapack.dtrtri(factor)[0]
    return basis
