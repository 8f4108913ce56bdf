"""Which dims are smooth, how much so, and the Laplacian over them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Deferred, Tensor
from xtc.kernels import cells, stencil, vectors
from xtc.methods.offsets import Offsets
from xtc.methods.problem import Problem

SHORTEST_SMOOTH = 5  # a shorter dim, such as colour, is better learnt in full
LEAST_CORRELATION = 0.25


def ordered_axes(problem: Problem) -> list[int]:
    """Those long enough to be smooth, longest first."""
    axes = [
        n for n, s in enumerate(problem.steps) if s is not None and len(s) >= SHORTEST_SMOOTH - 1
    ]
    return sorted(axes, key=lambda axis: -problem.shape[axis])


def space_axes(problem: Problem, among: list[int]) -> list[int]:
    """The two longest that are not time, or else time."""
    return ([axis for axis in among if axis not in problem.times] or among)[:2]


@recorded("smoother")
@dataclass(frozen=True)
class Smoother:
    """S = (1 − stiffness) L + stiffness L² / 4, or the identity when no dim is smooth."""

    edges: dict[int, np.ndarray]  # for each axis: the weight before each index, and after the last

    def apply(self, engine: Engine, x: Tensor, stiffness: float, scale: float) -> Tensor:
        """scale S x."""
        if not self.edges:
            return engine.map(np.multiply, x, scale)
        once = self._laplacian(engine, x, scale)
        if not stiffness:
            return once
        twice = self._laplacian(engine, once, 1.0)
        return engine.map(vectors.combine, 1 - stiffness, once, stiffness / 4, twice)

    @cached_property
    def weights(self) -> dict[int, float]:
        """Of a typical edge along each smooth axis."""
        return {axis: float(np.median(edges[1:-1])) for axis, edges in self.edges.items()}

    def of_bump(self, profiles: Mapping[int, np.ndarray], stiffness: float) -> float:
        """⟨φ, S φ⟩ / ⟨φ, φ⟩, for the product φ of a profile along each smooth axis."""
        slopes, bends = np.zeros((2, len(self.edges)))
        for n, (axis, weight) in enumerate(self.weights.items()):
            profile = np.concatenate([(0, 0), profiles[axis], (0, 0)])
            first = profile[1:] - profile[:-1]
            second, size = first[1:] - first[:-1], profile @ profile
            slopes[n], bends[n] = (
                weight * (first @ first) / size,
                weight**2 * (second @ second) / size,
            )
        squared = bends.sum() + slopes.sum() ** 2 - slopes @ slopes
        return float((1 - stiffness) * slopes.sum() + stiffness * squared / 4)

    def diagonal(self, stiffness: float) -> float:
        """At a typical cell."""
        weights = np.array(list(self.weights.values()))
        degree = 2 * weights.sum()
        squared = degree**2 + 2 * weights @ weights
        return float((1 - stiffness) * degree + stiffness * squared / 4) if self.edges else 1.0

    def _laplacian(self, engine: Engine, x: Tensor, scale: float) -> Tensor:
        operands = [
            operand
            for axis, edges in self.edges.items()
            for operand in (engine.along(axis, scale * edges, extra=1), *engine.halos(x, axis))
        ]
        return engine.map(stencil.laplacian, x, tuple(self.edges), *operands)


def fit_smoother(
    engine: Engine, data: Tensor, problem: Problem, offsets: Offsets, named: list[int] | None
) -> Smoother:
    """Each dim weighs by the inverse of the mean squared difference between its neighbours."""
    axes = [n for n in (ordered_axes(problem) if named is None else named) if problem.shape[n] > 1]
    sums = engine.compute(
        *(engine.reduce(stencil.roughness, data, engine.halos(data, n)[1], n) for n in axes)
    )
    least = 1e-4 * max(offsets.variance, 0) + 1e-30
    rough = {
        n: max(s / pairs, least) for n, (s, pairs) in zip(axes, sums, strict=True) if pairs > 9
    }
    if named is None:
        lines = engine.compute(*(_scatter_within_lines(engine, data, axis) for axis in rough))
        variances = {n: s / max(freedom, 1) for n, (s, freedom) in zip(rough, lines, strict=True)}
        unlike = [n for n in rough if rough[n] > 2 * (1 - LEAST_CORRELATION) * variances[n] + least]
        alike = [axis for axis in axes if axis not in unlike]
        space = space_axes(problem, alike)
        # Only its neighbours can say anything about a slice with nothing observed.
        axes = [n for n in axes if n in space or (n in alike and not offsets.counts[n].all())]
    smoothest = min((rough[n] for n in axes if n in rough), default=1.0)
    edges = {}
    for axis in sorted(axes):
        steps = problem.steps[axis]
        steps = np.ones(problem.shape[axis] - 1) if steps is None else steps
        edges[axis] = np.pad(smoothest / rough.get(axis, smoothest) / steps, 1)
    return Smoother(edges)


def _scatter_within_lines(engine: Engine, data: Tensor, axis: int) -> Deferred:
    """How cells differ along an axis when they are not neighbours."""
    ones = np.ones((engine.grid.shape[axis], 1))
    sums, counts = (
        engine.expand(engine.project(engine.map(part, data), (axis,), ones), ones)
        for part in (cells.zero_gaps, _seen)
    )
    return engine.reduce(vectors.scatter, data, sums, counts)


def _seen(data: np.ndarray) -> np.ndarray:
    return (data == data).astype(data.dtype)
