"""A hold-out on blocks from across the tensor, whose fits run wherever the blocks will."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xtc.blockwise.census import Census, roughness
from xtc.blockwise.level import Cells, Level
from xtc.engine.blocks.graph import Graph
from xtc.engine.blocks.layout import Layout, trailing
from xtc.engine.blocks.workspace import Workspace
from xtc.engine.grid import Region, shape_of
from xtc.kernels.unfolded import Shape
from xtc.methods.problem import Problem
from xtc.tuning.trial import Sample, Trial

LEAST_OBSERVED = 0.25  # in a sampled block, beside the usual count
TRIES = 8  # boxes looked at in a block, for the one that is taken
MOST_REPEATS = 6
NARROWEST = 40  # cells across a sample


@dataclass(frozen=True)
class Effort:
    """How much is sampled, in cells with their class codes."""

    sample_cells: int
    share: float  # of the tensor
    counts: range  # of samples

    def cells_of(self, tensor_cells: int) -> float:
        fewest, most = (count * self.sample_cells for count in (self.counts[0], self.counts[-1]))
        return min(max(self.share * tensor_cells, fewest), most, tensor_cells)


NORMAL, FAST = Effort(300_000, 1 / 18, range(3, 9)), Effort(200_000, 1 / 18, range(3, 9))


def sample_bytes(cells: int, codes: int, is_fast: bool) -> int:
    """What the client holds for a search: the samples, and each attempt's predictions."""
    return int(
        (20 if is_fast else 45)
        * math.sqrt(codes)
        * (FAST if is_fast else NORMAL).cells_of(codes * cells)
    )


def sampled_blocks(census: Census, count: int, seed: int) -> list[tuple[int, ...]]:
    """Evenly spread over the cells to fill, from the smoothest blocks to the roughest.

    Blocks that have too little to hide are left out.
    """
    counts = census.by_block
    order = np.argsort(counts.roughness, axis=None, kind="stable")
    observed, to_fill = counts.observed.flat[order], counts.to_fill.flat[order]
    usual = np.average(observed, weights=to_fill + 1e-9)
    weights = to_fill * (observed >= max(LEAST_OBSERVED * usual, 1))
    running = np.cumsum(weights if weights.any() else observed)
    marks = (np.arange(count) + np.random.default_rng(seed).uniform(0.3, 0.7, count)) / count
    numbers = order[np.searchsorted(running, marks * running[-1], "right")]
    return list(map(tuple, np.transpose(np.unravel_index(numbers, counts.to_fill.shape)).tolist()))


def sampled_trial(
    level: Level, layout: Layout, census: Census, effort: Effort, workspace: Workspace
) -> Trial | None:
    """None if there is too little data to hide any."""
    geometry = level.geometry
    cells = geometry.codes * math.prod(layout.shape)
    if cells <= effort.counts.start * effort.sample_cells and layout.count == 1:
        shape = layout.shape
    else:
        axes = geometry.plane or [int(np.argmax(layout.core))]
        shape = _shrunk(layout.window_shape, axes, effort.sample_cells / math.sqrt(geometry.codes))
    # A class map's errors lie on its borders alone, so it takes more cells to see enough of them.
    size = math.sqrt(geometry.codes) * math.prod(shape)
    count = max(effort.cells_of(cells) / size, 2)
    if shape == layout.shape:  # so small a tensor is hidden in several ways
        count = min(max(effort.sample_cells // cells, 1), MOST_REPEATS)
    blocks = sampled_blocks(census, min(round(count), effort.counts[-1]), level.problem.seed)
    windows = [layout.window_of(block) for block in blocks]
    return trial_on(level, windows, shape, workspace.at(layout.core, layout.halo))


def trial_on(
    level: Level, windows: Sequence[Region], shape: Shape, workspace: Workspace
) -> Trial | None:
    """On a box of that shape, or less, from each window."""
    graph = Graph()
    for number, window in enumerate(windows):
        settings = graph.shared(level.cells), graph.shared(level.problem), window, shape, number
        parts = (graph.region(a, window) for a in (*level.covariates.values(), *level.inputs))
        graph.fetch.append(graph.add("sample", _sample, *settings, tuple(level.covariates), *parts))
    samples = list(filter(None, workspace.runner.stream([graph])))
    return block_trial(level, samples, workspace.at("samples", shape, len(windows)))


def block_trial(level: Level, samples: list[Sample], workspace: Workspace) -> Trial | None:
    return Trial.of(level.problem, level.codebook, samples, workspace.runner, workspace.journal)


def _shrunk(shape: Shape, axes: Sequence[int], cells: float) -> Shape:
    """Shorter along `axes` alone, so that a sample has a block's own series."""
    longest = max(shape[axis] for axis in axes)
    while True:
        box = tuple(min(n, longest) if axis in axes else n for axis, n in enumerate(shape))
        if math.prod(box) <= cells or longest <= NARROWEST:
            return box
        longest = max(int(0.97 * longest), NARROWEST)


def _sample(
    cells: Cells,
    problem: Problem,
    window: Region,
    shape: Shape,
    number: int,
    names: Sequence[str],
    *parts: np.ndarray,
) -> Sample | None:
    """Of a few boxes in the window, the one whose gaps and roughness are most like its own."""
    rng = np.random.default_rng([problem.seed, number])
    covariates, parts = dict(zip(names, parts, strict=False)), parts[len(names) :]
    observed, to_fill = cells.masks(*parts)
    data = cells.data(parts[0], observed)

    def mix(box: Region) -> np.ndarray:
        shares = observed[box].mean(), to_fill[box].mean()
        return np.log(np.array([*shares, roughness(data[trailing(box)]) ** 0.5]) + 1e-9)

    def some_box() -> Region:
        pairs = zip(shape, shape_of(window), strict=True)
        starts = [int(rng.integers(max(size - n, 0) + 1)) for n, size in pairs]
        ends = zip(starts, shape, observed.shape, strict=True)
        return tuple(slice(start, min(start + n, size)) for start, n, size in ends)

    usual = mix(())
    box = min((some_box() for _ in range(TRIES)), key=lambda box: np.abs(mix(box) - usual).sum())
    place = tuple(
        slice(w.start + b.start, w.start + b.stop) for w, b in zip(window, box, strict=True)
    )
    covariates = replace(problem, covariates=covariates).covariates_in(box)
    cut = data[trailing(box)], observed[box], to_fill[box]
    return Sample.of(problem, place, *cut, covariates, rng)
