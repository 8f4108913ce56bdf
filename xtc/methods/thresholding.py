"""Σₙ wₙ foldₙ SVT(unfoldₙ Y, τₙ), without ever taking an unfolding's SVD.

SVT(Y) = U max(1 − τ/σ, 0) Uᵀ Y. On the exact path U and σ come from the Gram matrix of the
unfolding's shorter side. On the randomized path they come from a thin sketch, which starts from
the last iteration's vectors and widens until it reaches below the threshold.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xtc.engine.grid import short_side
from xtc.engine.operations import Engine, Projection
from xtc.engine.records import recorded
from xtc.engine.tensors import Deferred, Tensor
from xtc.kernels import cells
from xtc.kernels.unfolded import Shape, Side
from xtc.methods import spectra
from xtc.methods.spectra import Spectrum

Svd = Literal["auto", "exact", "randomized"]

LONGEST_EXACT = 512
LONGEST_SWITCHED = 1024  # to the exact path, when a sketch grows wide
FIRST_WIDTH = 16
SPARE_COLUMNS = 8
POWER_STEPS = 2  # to settle random columns before a sketch is trusted


@dataclass(frozen=True)
class Analysis:
    """One side's spectrum, and the sketch that it came from on the randomized path."""

    spectrum: Spectrum
    projection: Projection | None


@recorded("mode")
@dataclass(frozen=True)
class ModeSummary:
    svd: str
    rank: int
    capped: bool


@dataclass(frozen=True)
class Thresholder:
    """Thresholds the unfoldings of Y = y + offset, given y."""

    shape: Shape
    offset: float
    svd: Svd
    cap: int | None
    seed: int
    only_side: Side | None = None  # for a matrix method, whose one unfolding is mode 0

    def side(self, mode: int) -> Side:
        return self.only_side or short_side(self.shape, mode)

    def name(self, mode: int, dims: Sequence[Hashable]) -> str:
        return "×".join(str(dims[axis]) for axis in self.only_side or [mode])

    def analyse(
        self,
        engine: Engine,
        y: Tensor,
        thresholds: Mapping[int, float],
        earlier: Mapping[Side, Spectrum],
        iteration: int,
    ) -> dict[Side, Analysis]:
        """Each mode's spectrum down to its threshold. Computes and keeps `y`."""
        floors: dict[Side, float] = {}
        for mode, threshold in thresholds.items():
            side = self.side(mode)
            floors[side] = min(threshold, floors.get(side, math.inf))
        rng = np.random.default_rng([self.seed, iteration])
        latest = dict(earlier)
        widths = {side: self._width(side, latest.get(side), floors[side]) for side in floors}
        steps_left = {side: 1 if side in earlier else 1 + POWER_STEPS for side in floors}
        found: dict[Side, Analysis] = {}
        while steps_left:
            asked = {
                side: self._ask(engine, y, side, floors[side], widths[side], latest.get(side), rng)
                for side in steps_left
            }
            sketches = [projection for _, projection in asked.values() if projection]
            answers = engine.compute(*(task for task, _ in asked.values()), keep=[y, *sketches])
            for (side, (_, projection)), spectrum in zip(asked.items(), answers, strict=True):
                latest[side], found[side] = spectrum, Analysis(spectrum, projection)
                steps_left[side] -= 1
                crowded = _above(spectrum, floors[side]) > widths[side] - SPARE_COLUMNS // 2
                if projection and crowded and widths[side] < self._widest(side):
                    widths[side] = min(2 * widths[side], self._widest(side))
                    steps_left[side] = POWER_STEPS
                if not projection or not steps_left[side]:
                    del steps_left[side]
        return found

    def shrink(
        self,
        engine: Engine,
        y: Tensor,
        found: Mapping[Side, Analysis],
        weights: Mapping[int, float],
        thresholds: Mapping[int, float],
    ) -> Tensor:
        """The weighted sum of the thresholded unfoldings, less the offset. Weights sum to 1."""
        terms = []
        for side, analysis in found.items():
            spectrum = analysis.spectrum
            modes = [mode for mode in thresholds if self.side(mode) == side]
            rank = max(self.summary(analysis, thresholds[mode]).rank for mode in modes)
            values, vectors = spectrum.values[:rank], spectrum.vectors[:, :rank]
            gains = sum(weights[n] * np.maximum(1 - thresholds[n] / values, 0) for n in modes)
            share = sum(weights[n] for n in modes)
            bias = vectors @ (gains * spectrum.bias[:rank]) - share * self.offset
            if analysis.projection and spectrum.mix is not None:
                matrix = (vectors * gains) @ spectrum.mix[:rank]
                terms.append(engine.expand(analysis.projection, matrix, bias))
            elif 0 < 3 * rank < len(vectors):  # two thin products cost less than a square one
                terms.append(engine.expand(engine.project(y, side, vectors), vectors * gains, bias))
            else:
                square = engine.apply(_scaled_projector, vectors, gains, engine.dtype)
                terms.append(engine.multiply(y, side, square, bias))
        return engine.map(cells.add, *terms)

    def summary(self, analysis: Analysis, threshold: float) -> ModeSummary:
        rank = _above(analysis.spectrum, threshold)
        if not analysis.projection:
            return ModeSummary("exact", rank, False)
        return ModeSummary("randomized", min(rank, self.cap or rank), rank > (self.cap or rank))

    def _rows(self, side: Side) -> int:
        return math.prod(self.shape[axis] for axis in side)

    def _widest(self, side: Side) -> int:
        return min(self._rows(side), self.cap + SPARE_COLUMNS) if self.cap else self._rows(side)

    def _width(self, side: Side, earlier: Spectrum | None, floor: float) -> int:
        rank = _above(earlier, floor) if earlier else 0
        return min(max(rank + rank // 4 + SPARE_COLUMNS, FIRST_WIDTH), self._widest(side))

    def _ask(
        self,
        engine: Engine,
        y: Tensor,
        side: Side,
        floor: float,
        width: int,
        earlier: Spectrum | None,
        rng: np.random.Generator,
    ) -> tuple[Deferred, Projection | None]:
        rows = self._rows(side)
        columns = math.prod(self.shape) // rows
        # A sketch costs 6 × width operations a cell, and a Gram matrix with its product 3 × rows.
        gram_is_cheap = rows <= LONGEST_EXACT or rows < min(3 * width, LONGEST_SWITCHED + 1)
        if self.svd == "exact" or (self.svd == "auto" and gram_is_cheap):
            return engine.apply(
                spectra.from_gram, engine.gram(y, side), columns, self.offset, floor
            ), None
        basis = earlier.vectors[:, :width] if earlier else np.empty((rows, 0))
        if missing := width - basis.shape[1]:
            basis = np.linalg.qr(np.hstack([basis, rng.standard_normal((rows, missing))]))[0]
        projection = engine.project(y, side, basis)
        eps = float(np.finfo(engine.dtype).eps)
        sketch = engine.sketch(y, projection)
        return engine.apply(spectra.from_sketch, *sketch, columns, self.offset, eps), projection


def _scaled_projector(vectors: np.ndarray, gains: np.ndarray, dtype: np.dtype) -> np.ndarray:
    root = np.multiply(vectors, np.sqrt(gains), dtype=dtype)
    return root @ root.T


def _above(spectrum: Spectrum, threshold: float) -> int:
    return int(np.count_nonzero(spectrum.values > threshold))
