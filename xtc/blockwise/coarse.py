"""The coarse copy of a block, and how a fit to the copy corrects the block deep inside holes.

A block cannot know the level in the middle of a hole that is wider than its halo. There, its local
means are replaced by the coarse fit's, and it keeps only its own detail.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xtc.engine.blocks.layout import coarsened, trailing, within
from xtc.engine.grid import Region, shape_of
from xtc.kernels import pyramid
from xtc.kernels.unfolded import Shape

LEAST_COVER = 0.5  # of its best neighbour's observations; a sliver's mean says little of a cell
# Distances in coarse cells. Each within which nothing is observed adds a third of the correction.
# Layers that see into a hole tell a block more than coarse means do, so there it starts later.
THROUGH_ALL_LAYERS, IN_ONE_LAYER = (0, 1, 2), (3, 4, 5)


def box_sums(array: np.ndarray, factor: Shape) -> np.ndarray:
    """Over boxes that start at the array's corner. The array may have more axes in front."""
    for axis, length in enumerate(factor, array.ndim - len(factor)):
        if length > 1:
            lines = np.moveaxis(array, axis, 0)
            sums = lines[::length].astype(np.float32)
            for shift in range(1, min(length, len(lines))):
                sums[: len(lines[shift::length])] += lines[shift::length]
            array = np.moveaxis(sums, 0, axis)
    return array


def _neighbourhood(factor: Shape, reach: int) -> list[int]:
    return [2 * reach + 1 if length > 1 else 1 for length in factor]


def _emptiness(seen: np.ndarray, factor: Shape, reaches: Sequence[int]) -> np.ndarray:
    near = [
        ndimage.maximum_filter(seen, _neighbourhood(factor, n), mode="nearest") for n in reaches
    ]
    return np.asarray(1 - np.mean(near, 0, np.float32))


def ties(counts: np.ndarray, factor: Shape) -> tuple[np.ndarray, np.ndarray]:
    """How far each coarse cell follows the coarse fit, from 0 to 1, given its observations.

    Also the same for the holes that go through every layer, which broadcasts.
    """
    layers = tuple(axis for axis, length in enumerate(factor) if length == 1)
    hollow = _emptiness(counts.sum(layers, keepdims=True) > 0, factor, THROUGH_ALL_LAYERS)
    return np.maximum(hollow, _emptiness(counts > 0, factor, IN_ONE_LAYER)), hollow


def means(data: np.ndarray, counts: np.ndarray, gaps: np.ndarray, factor: Shape) -> np.ndarray:
    """The coarse copy, as `CoarseCells` reads it, given the box sums of both masks."""
    best = ndimage.maximum_filter(counts, _neighbourhood(factor, 1), mode="nearest")
    is_seen = (counts > 0) & ((counts >= LEAST_COVER * best) | (gaps == 0))
    found = box_sums(np.where(data == data, data, 0), factor) / np.maximum(counts, 1)
    return np.where(is_seen, found, np.where(gaps > 0, np.nan, np.inf)).astype(np.float32)


@dataclass(frozen=True)
class Tie:
    """How strongly each coarse cell that lies wholly within a window follows the coarse fit."""

    window: Region
    inner: Region  # those coarse cells' own fine ones
    factor: Shape
    weights: np.ndarray
    is_wanted: np.ndarray

    @classmethod
    def of(
        cls, window: Region, shape: Shape, factor: Shape, observed: np.ndarray, to_fill: np.ndarray
    ) -> "Tie | None":
        """None if the window has no hole deep enough."""
        inner = tuple(
            slice(-(-part.start // n) * n, size if part.stop == size else part.stop // n * n)
            for part, size, n in zip(window, shape, factor, strict=True)
        )
        counts, gaps = (
            box_sums(mask[within(inner, window)], factor) for mask in (observed, to_fill)
        )
        weights = ties(counts, factor)[0] * (gaps > 0)
        return cls(window, inner, factor, weights, counts + gaps > 0) if weights.any() else None

    def corrected(self, estimate: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """`coarse` covers the coarse cells that the window touches."""
        own = box_sums(estimate[trailing(within(self.inner, self.window))], self.factor)
        sizes = (
            box_sums(np.ones(n), (f,))
            for n, f in zip(shape_of(self.inner), self.factor, strict=True)
        )
        own /= math.prod(np.ix_(*sizes))
        return estimate + self._spread(self._inside(coarse) - own)

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """Coarse values on the window's cells, as far as those are tied to them."""
        return self._spread(self._inside(coarse))

    def _inside(self, coarse: np.ndarray) -> np.ndarray:
        return coarse[
            trailing(within(*(coarsened(r, self.factor) for r in (self.inner, self.window))))
        ]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = self._refined(self.weights * values, "odd")
        if not self.is_wanted.all():  # land has no say, and must not weaken the coast's correction
            spread /= np.maximum(self._refined(self.is_wanted, "even"), 0.25)
        return spread

    def _refined(self, values: np.ndarray, reflection: str) -> np.ndarray:
        """A quadratic spline, carried on for a cell or two so that it covers the window."""
        fine, lead = values.astype(np.float32), values.ndim - len(self.factor)
        parts: Sequence[tuple[int, slice, slice]] = list(
            zip(self.factor, self.inner, self.window, strict=True)
        )
        for axis, (length, inner, window) in reversed(list(enumerate(parts, lead))):
            if length > 1:
                margins = [(2, 2) if other == axis else (0, 0) for other in range(fine.ndim)]
                fine = np.pad(fine, margins, "reflect", reflect_type=reflection)  # type: ignore[call-overload]
                for _ in range(length.bit_length() - 1):
                    fine = pyramid.doubled(fine, axis, 2 * fine.shape[axis])
                first = window.start - inner.start + 2 * length
                fine = fine[
                    (slice(None),) * axis + (slice(first, first + window.stop - window.start),)
                ]
        return fine
