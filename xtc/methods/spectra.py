"""Singular values and vectors of an unfolding Y = y + offset, from small matrices alone.

The tiles hold y, the data less its mean, so that float32 spends its digits on what varies. The
offset comes back here, in float64: with m the row means of y, Y = (y − m 1ᵀ) + (m + offset) 1ᵀ,
and the two parts are orthogonal.
"""

import math
from dataclasses import dataclass

import numpy as np

from xtc.engine.records import recorded


@recorded("spectrum")
@dataclass(frozen=True)
class Spectrum:
    """Descending singular values, with left vectors U such that Uᵀ Y = `mix` Z + `bias` 1ᵀ.

    Z is the sketch Qᵀ y on the randomized path. On the exact path it is y, and `mix` is Uᵀ.
    """

    values: np.ndarray
    vectors: np.ndarray
    mix: np.ndarray | None
    bias: np.ndarray


def from_gram(gram: np.ndarray, columns: int, offset: float, threshold: float) -> Spectrum:
    """The whole spectrum from y [yᵀ, 1], true to well below `threshold`."""
    means = gram[:, -1] / columns
    level = math.sqrt(columns) * (means + offset)
    spread = gram[:, :-1] - np.outer(columns * means, means)
    if offset and np.linalg.norm(level) > 1e5 * threshold:
        # Squared, so large a level would drown the values near the threshold even in float64.
        squares, vectors = _eigh(spread)
        factor = np.column_stack([level, vectors * np.sqrt(np.maximum(squares, 0))])
        vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    else:
        spread += np.outer(level, level)
        squares, vectors = _eigh(spread)
        values = np.sqrt(np.maximum(squares, 0))
    return Spectrum(values, vectors, None, offset * vectors.sum(axis=0))


def _eigh(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Descending eigenvalues and their vectors."""
    size = len(gram)
    if size % 128 == 0:  # columns this far apart evict each other from the cache: add a spare one
        gram = np.pad(gram, (0, 1))
        gram[-1, -1] = -np.abs(np.diag(gram)).max() or -1
    squares, vectors = np.linalg.eigh(gram)
    return squares[::-1][:size], vectors[:size, ::-1][:, :size].copy()


def from_sketch(
    cross: np.ndarray,
    square: np.ndarray,
    columns: int,
    offset: float,
    eps: float,
) -> Spectrum:
    """The leading spectrum from y [Zᵀ, 1] and Z [Zᵀ, 1], where Z = Qᵀ y has rounding error `eps`.

    This is the SVD of Y projected on the rows of Z and a row of ones: one step of subspace
    iteration from the basis Q, and exact when Q spans the leading vectors.
    """
    means, sketch_means = cross[:, -1] / columns, square[:, -1] / columns
    # Rows of Z differ in size by orders of magnitude. Whitening them at unit length keeps the
    # small ones, where a plain Gram matrix would square the condition number.
    lengths = np.sqrt(np.diag(square))
    lengths[lengths <= eps * lengths.max()] = np.inf
    centred = square[:, :-1] - columns * np.outer(sketch_means, sketch_means)
    squares, directions = np.linalg.eigh(centred / np.outer(lengths, lengths))
    sound = squares > 100 * eps
    whiten = directions[:, sound] / np.sqrt(squares[sound]) / lengths[:, None]

    spread = (cross[:, :-1] - columns * np.outer(means, sketch_means)) @ whiten
    level = means + offset
    factor = np.column_stack([math.sqrt(columns) * level, spread])
    vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    mix = vectors.T @ spread @ whiten.T
    return Spectrum(values, vectors, mix, vectors.T @ level - mix @ sketch_means)
