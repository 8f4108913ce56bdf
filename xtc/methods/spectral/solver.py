"""Fills overlapping windows of a field: learn each one's spectrum, solve for its gaps, repeat."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xtc.engine.grid import Region
from xtc.kernels import batches, stencil
from xtc.kernels.unfolded import Shape
from xtc.methods.spectral.lattice import LEAD, Lattice
from xtc.methods.spectral.preconditioner import Preconditioner
from xtc.methods.spectral.spectrum import Precision, rotation_of

STRIDE = 0.6  # of a window's length
BATCH_CELLS = 2**17  # so that a batch's arrays stay in the cache
LEAST_WEIGHT = 1e-4  # of an axis, beside the smoothest
START_WEIGHT = 1e-4  # beside a window's, which is its taper times its observed share squared


def solve(
    x: np.ndarray,
    target: np.ndarray,
    free: np.ndarray,
    precision: Precision,
    preconditioner: Preconditioner,
    steps: int,
) -> None:
    """In place: conjugate gradients on the free cells, for a change that Q takes to `target`."""
    residual, direction, sizes = target * free, np.zeros_like(x), np.zeros(len(x))
    for _ in range(steps):
        batches.turn(direction, preconditioner(residual), residual, free, sizes)
        batches.advance(x, residual, direction, precision(direction), free)


def axis_weights(x: np.ndarray, gaps: np.ndarray) -> list[float]:
    """The inverse of the mean squared difference between neighbours, the greatest being 1."""
    data, rough = np.where(gaps, np.float32(np.nan), x), []
    for axis in range(LEAD, x.ndim):
        total, pairs = stencil.roughness(data, None, axis)
        total, pairs = (total, pairs) if pairs > 9 else stencil.roughness(x, None, axis)
        rough.append(total / max(pairs, 1) + 1e-30)
    return [max(min(rough) / each, LEAST_WEIGHT) for each in rough]


def windows_of(shape: Shape, window: Shape) -> Iterator[Region]:
    """Evenly spread, and all of one size."""
    starts = (
        np.linspace(0, size - n, math.ceil((size - n) / (STRIDE * n)) + 1).round().astype(int)
        for size, n in zip(shape, window, strict=True)
    )
    for corner in itertools.product(*starts):
        yield tuple(slice(first, first + n) for first, n in zip(corner, window, strict=True))


def taper_of(shape: Shape, window: Shape) -> np.ndarray:
    pairs = zip(shape, window, strict=True)
    tapers = [np.hanning(n + 2)[1:-1] if n < size else np.ones(n) for size, n in pairs]
    return np.asarray(math.prod(np.ix_(*tapers)), np.float32)


def fill_windows(
    start: np.ndarray,
    gaps: np.ndarray,
    spacings: Sequence[np.ndarray],
    window: Shape,
    rounds: int,
    steps: int,
) -> tuple[np.ndarray, list[float]]:
    """The estimate, and each round's change. Arrays are layer × variable × the field's axes."""
    shape, weights = start.shape[LEAD:], axis_weights(start, gaps)
    rotation = rotation_of(start, Lattice(shape, weights, spacings).laplacian(start))
    # Windows share one lattice, which can follow uneven steps only along an axis that is whole.
    pairs = zip(spacings, window, strict=True)
    lattice = Lattice(window, weights, [s if len(s) < n else np.ones(n - 1) for s, n in pairs])
    places: list[Any] = [
        (n, ..., *place) for n in range(len(start)) for place in windows_of(shape, window)
    ]
    places = [place for place in places if gaps[place].any() and not gaps[place].all()]
    taper, moved = taper_of(shape, window), np.zeros(rounds)
    change = np.zeros_like(start)
    total = np.full((len(start), 1, *shape), START_WEIGHT * taper.min(), np.float32)
    count = max(BATCH_CELLS // (start.shape[1] * taper.size), 1)
    for some in (places[first : first + count] for first in range(0, len(places), count)):
        x = np.array([start[place] for place in some], order="C")
        free = np.array([gaps[place] for place in some], np.float32, order="C")
        preconditioner = Preconditioner(free, lattice)
        for number in range(rounds):
            before, precision = x.copy(), Precision.learn(x, lattice, rotation)
            preconditioner.adapt(precision)
            solve(x, -precision(x), free, precision, preconditioner, steps)
            before -= x
            moved[number] += np.vdot(before, before)
        for place, found, unseen in zip(some, x, free, strict=True):
            weight = taper * (1 - unseen.mean()) ** 2
            change[place] += weight * (found - start[place])
            total[place] += weight
    cells = max(len(places) * start.shape[1] * taper.size, 1)
    return start + change / total, np.sqrt(moved / cells).tolist()
