"""A first pass over the blocks: what each has to fill, and the tensor's coarse copy."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xtc.blockwise import coarse
from xtc.blockwise.level import Cells, CoarseCells, Level
from xtc.engine.blocks.graph import Sliceable
from xtc.engine.blocks.layout import Index, Layout
from xtc.engine.blocks.passes import Arrays, Finished, Fit
from xtc.engine.blocks.store import Field
from xtc.engine.blocks.workspace import BlockJob, Workspace
from xtc.kernels import stencil
from xtc.kernels.unfolded import Shape
from xtc.methods.adaptive.smoothing import SHORTEST_SMOOTH
from xtc.tuning.fitting import FLOAT32


class Counts(NamedTuple):
    """Of the cells in a block, with how hard they look."""

    observed: Any
    to_fill: Any
    roughness: Any
    deep: Any = 0  # to fill, and following the coarse fit for the most part
    hollow: Any = 0  # of those, in a hole through every layer
    blind: Any = 0  # to fill, in a series of a panel that the block never observes
    coarse_observed: Any = 0  # cells of the coarse copy


@dataclass(frozen=True)
class Census:
    by_block: Counts  # of arrays, shaped like the grid of blocks
    factor: Shape
    means: Sliceable | None  # the coarse copy

    def share(self, kind: str) -> float:
        """Of the cells to fill."""
        return float(getattr(self.by_block, kind).sum() / max(self.by_block.to_fill.sum(), 1))

    def coarse_level(self, level: Level) -> Level:
        assert self.means is not None
        problem = level.problem
        factor = (1,) * (len(problem.shape) - len(self.factor)) + self.factor
        problem = replace(
            problem,
            shape=self.means.shape,
            steps=tuple(map(_coarse_steps, problem.steps, factor)),
            observed=int(self.by_block.coarse_observed.sum()),
            symbols=None,
            cycles={axis: each for axis, each in problem.cycles.items() if factor[axis] == 1},
            sites={axis: each for axis, each in problem.sites.items() if factor[axis] == 1},
            memo={},
        )
        return Level([self.means], CoarseCells(bool(level.codebook)), problem, level.codebook)


def _coarse_steps(steps: np.ndarray | None, factor: int) -> np.ndarray | None:
    return (
        steps
        if steps is None or factor == 1
        else np.diff(np.cumsum([0, *steps])[::factor]) / factor
    )


def roughness(data: np.ndarray) -> float:
    """The mean squared step between observed neighbours, along the axis where that is least."""
    found = []
    for axis in (axis for axis, length in enumerate(data.shape) if length >= SHORTEST_SMOOTH):
        lines = [slice(None, None, 1 if other == axis else 3) for other in range(data.ndim)]
        total, pairs = stencil.roughness(data[*lines], None, axis)
        found += [total / pairs] if pairs else []
    return float(min(found, default=0))


def take_census(level: Level, layout: Layout, factor: Shape, workspace: Workspace) -> Census:
    counts = np.zeros((len(Counts._fields), *layout.counts))

    def note(finished: Finished) -> None:
        np.moveaxis(counts, 0, -1)[finished.block] = finished.summary

    fields = {}
    if math.prod(factor) > 1:
        codes = level.problem.shape[: -len(factor)]
        shape, core = (
            tuple(-(-n // f) for n, f in zip(sizes, factor, strict=True))
            for sizes in (layout.shape, layout.core)
        )
        fields["means"] = Field((*codes, *shape), (*codes, *core), FLOAT32, is_coarse=True)
    geometry = level.geometry
    series = [] if geometry.plane else [n for n in range(len(factor)) if n not in layout.cut_axes]
    cores = replace(layout, halo=(0,) * len(factor))
    cell_bytes = workspace.plan.demand.itemsize // 2 + 1  # only running tasks hold any data
    job = BlockJob(
        "surveying",
        cores,
        _Counting(level.cells, factor, series),
        level.inputs,
        fields,
        (),
        cell_bytes,
    )
    arrays = workspace.at("census", layout.core, factor).run(job, note)
    return Census(Counts(*counts), factor, arrays.get("means"))


@dataclass(frozen=True)
class _Counting:
    cells: Cells
    factor: Shape
    series: list[int]  # the axes along which a panel's series lie side by side

    def fit(self, block: Index, *windows: np.ndarray) -> Fit:
        observed, to_fill = self.cells.masks(*windows)
        data, arrays = self.cells.data(windows[0], observed), {}
        found = Counts(np.count_nonzero(observed), np.count_nonzero(to_fill), roughness(data))
        if self.series:
            along = tuple(set(range(observed.ndim)) - set(self.series))
            found = found._replace(
                blind=np.count_nonzero(to_fill > observed.any(along, keepdims=True))
            )
        if math.prod(self.factor) > 1:
            counts, gaps = (coarse.box_sums(mask, self.factor) for mask in (observed, to_fill))
            arrays["means"] = means = coarse.means(data, counts, gaps, self.factor)
            is_seen = np.isfinite(means[(0,) * (means.ndim - counts.ndim)])
            deep, hollow = ((gaps * (tie > 0.5)).sum() for tie in coarse.ties(counts, self.factor))
            found = found._replace(deep=deep, hollow=hollow, coarse_observed=is_seen.sum())
        return Fit(list(map(float, found)), arrays)

    def finish(self, estimate: np.ndarray | None, context: Any) -> Arrays:
        return context
