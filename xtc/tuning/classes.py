"""Class maps as vectors, so that the numbers that name the classes mean nothing.

Each class is a unit vector, and a cell takes the class nearest to its completed vector. Up to 17
classes sit at the corners of a simplex, which is one-hot coding. More are spread over a sphere in
16 dimensions, so memory stops growing; between two classes the border is still exactly halfway.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from scipy.linalg import helmert

from xtc.engine.blocks.folding import fold
from xtc.engine.grid import Array, Region
from xtc.labels import blocks
from xtc.labels.variable import GappyVariable
from xtc.methods.base import Method
from xtc.methods.problem import CODE_DIM, Problem

MOST_DIMENSIONS = 16

Tally = dict[float, tuple[int, int]]  # for each class: its count, and its first flat index


@dataclass(frozen=True, eq=False)
class Codebook:
    labels: np.ndarray  # of the observed classes, in order of first appearance
    codes: np.ndarray  # one row for each
    centre: np.ndarray  # the mean code of the observed cells

    @classmethod
    def of(cls, labels: Array) -> "Codebook":
        """From an array of class labels that has NaN in its gaps."""
        tally = fold(functools.partial(_tally, labels.shape), _merge, labels)
        order = sorted(tally, key=lambda label: tally[label][1])
        codes = _spread_out(len(order))
        centre = np.average(codes, axis=0, weights=[tally[label][0] for label in order])
        return cls(np.array(order), codes, centre.astype(np.float32))

    def problem(self, problem: Problem) -> Problem:
        return replace(
            problem,
            dims=(CODE_DIM, *problem.dims),
            shape=(len(self.centre), *problem.shape),
            steps=(None, *problem.steps),
            times=tuple(axis + 1 for axis in problem.times),
            periodic=tuple(axis + 1 for axis in problem.periodic),
            cycles={axis + 1: each for axis, each in problem.cycles.items()},
            sites={axis + 1: each for axis, each in problem.sites.items()},
            covariates={},
            centre=0.0,
            scale=1.0,
            least=-1.0,
            symbols=None,
            ordered=True,
        )

    def encode(self, labels: Any) -> Any:
        if not isinstance(labels, da.Array):
            return self._encode(labels)
        chunks = (len(self.centre),), *labels.chunks
        return labels.map_blocks(self._encode, new_axis=0, chunks=chunks, meta=np.empty(0, "f4"))

    def decode(self, vectors: Any, with_leaders: bool = False) -> Any:
        """Each cell's class, stacked on its margin over the runner-up, and on their numbers."""
        if not isinstance(vectors, da.Array):
            return self._decode(vectors, with_leaders)
        chunks = (4 if with_leaders else 2,), *vectors.chunks[1:]
        vectors = vectors.rechunk({0: -1}, method="tasks")
        return vectors.map_blocks(self._decode, with_leaders, chunks=chunks, dtype=float)

    def _encode(self, labels: np.ndarray) -> np.ndarray:
        order = np.argsort(self.labels)
        table = np.vstack([self.codes[order] - self.centre, np.full_like(self.centre, np.nan)])
        return table.T[:, np.searchsorted(self.labels[order], labels)]  # NaN sorts last

    def _decode(self, vectors: np.ndarray, with_leaders: bool) -> np.ndarray:
        flat = vectors.reshape(len(vectors), -1)
        decoded = np.empty((4 if with_leaders else 2, flat.shape[1]))
        run = 2**20 // len(self.labels) + 1  # so that no cells × classes array is ever whole
        for first in range(0, flat.shape[1], run):
            scores = (flat[:, first : first + run].T + self.centre) @ self.codes.T
            second, best = np.partition(scores, -2, axis=1)[:, -2:].T
            leaders = scores.argmax(axis=1)
            decoded[:2, first : first + run] = self.labels[leaders], best - second
            if with_leaders:
                scores[np.arange(len(scores)), leaders] = -np.inf
                decoded[2:, first : first + run] = leaders, scores.argmax(axis=1)
        return decoded.reshape(len(decoded), *vectors.shape[1:])


def coded(
    variable: GappyVariable, problem: Problem, method: Method
) -> tuple[Codebook | None, Problem]:
    """The codebook, if the method completes classes as vectors, and the problem that it solves."""
    if problem.ordered or not method.codes_classes:
        return None, problem
    codebook = Codebook.of(variable.labels())
    return codebook, codebook.problem(problem)


def _tally(shape: tuple[int, ...], region: Region, labels: np.ndarray) -> Tally:
    seen, positions = labels == labels, blocks.positions(region, shape)
    found, firsts, counts = np.unique(labels[seen], return_index=True, return_counts=True)
    places = functools.reduce(np.add, positions)[seen][firsts]
    return dict(
        zip(found.tolist(), zip(counts.tolist(), places.tolist(), strict=True), strict=True)
    )


def _merge(*tallies: Tally) -> Tally:
    merged: Tally = {}
    for tally in tallies:
        for label, (count, first) in tally.items():
            earlier, earliest = merged.get(label, (0, first))
            merged[label] = earlier + count, min(first, earliest)
    return merged


def _spread_out(count: int) -> np.ndarray:
    if count <= MOST_DIMENSIONS + 1:
        codes = helmert(count).T
    else:
        codes = np.random.default_rng(0).standard_normal((count, MOST_DIMENSIONS))
        for _ in range(300):  # each code moves away from its nearest
            codes /= np.linalg.norm(codes, axis=1, keepdims=True)
            closeness = np.exp(20 * (codes @ codes.T - 2 * np.eye(count)))
            codes -= 0.1 * closeness @ codes / closeness.sum(axis=1, keepdims=True)
    return (codes / np.linalg.norm(codes, axis=1, keepdims=True)).astype(np.float32)
