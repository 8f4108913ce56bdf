"""How a tensor is cut into overlapping blocks, and how neighbours' estimates are cross-faded.

Along each axis, a block is fitted on a window of its core and its halo, which is the start of the
next block's core:

    | core                     | halo |
    | fade |                   | fade | the next core ...

Over its first cells a core fades in from the halo of the block before it. So the fits are
independent, and each core can be finished from its own fit and its predecessors' rims,
which are their estimates in their halos.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xtc.engine.grid import Chunks, Region, shape_of
from xtc.kernels.unfolded import Shape

Index = tuple[int, ...]
# For each step toward a later neighbour, the estimate on the cells to fill that both cover.
Rim = dict[Index, np.ndarray]


@dataclass(frozen=True)
class Layout:
    shape: Shape
    core: Shape
    halo: Shape

    @cached_property
    def counts(self) -> Shape:
        """Of the blocks along each axis."""
        return tuple(-(-size // n) for size, n in zip(self.shape, self.core, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def chunks(self) -> Chunks:
        return regular_chunks(self.shape, self.core)

    @property
    def cut_axes(self) -> list[int]:
        return [axis for axis, count in enumerate(self.counts) if count > 1]

    @property
    def window_shape(self) -> Shape:
        """The largest."""
        sizes = zip(self.shape, self.core, self.halo, strict=True)
        return tuple(min(n + h, size) for size, n, h in sizes)

    @cached_property
    def steps(self) -> list[Index]:
        """From a block to each later neighbour that its rim reaches."""
        pairs = zip(self.halo, self.counts, strict=True)
        return list(itertools.product(*((0, 1) if h and n > 1 else (0,) for h, n in pairs)))[1:]

    def core_of(self, block: Index) -> Region:
        sizes = zip(block, self.shape, self.core, strict=True)
        return tuple(slice(i * n, min((i + 1) * n, size)) for i, size, n in sizes)

    def window_of(self, block: Index) -> Region:
        """The core and the halo."""
        parts = zip(self.core_of(block), self.shape, self.halo, strict=True)
        return tuple(slice(core.start, min(core.stop + h, size)) for core, size, h in parts)

    def predecessors(self, block: Index) -> Iterator[tuple[Index, Index]]:
        """Each block whose rim reaches this one, with the step from there."""
        for step in self.steps:
            if min(earlier := tuple(i - s for i, s in zip(block, step, strict=True))) >= 0:
                yield earlier, step

    def rim_of(self, block: Index, estimate: np.ndarray, to_fill: np.ndarray) -> Rim:
        """Both arrays cover the block's window. The estimate may have more axes in front."""
        rim, lengths = {}, shape_of(self.core_of(block))
        for step in self.steps:
            zone = [slice(n, None) if s else slice(n) for n, s in zip(lengths, step, strict=True)]
            if (cells := to_fill[*zone]).any():
                rim[step] = estimate[trailing(zone)][..., cells]
        return rim

    def faded(
        self, block: Index, estimate: np.ndarray, to_fill: np.ndarray, rims: Callable[[Index], Rim]
    ) -> np.ndarray:
        """The core's estimate, as a weighted mean of its own and those of its predecessors."""
        ramps = [
            _ramp(length, h if i else 0)
            for length, h, i in zip(to_fill.shape, self.halo, block, strict=True)
        ]
        faded = estimate.copy()
        for earlier, step in self.predecessors(block):
            zone = [slice(h if s else None) for h, s in zip(self.halo, step, strict=True)]
            if (cells := to_fill[*zone]).any():
                shares = [(1 - r if s else r)[z] for r, s, z in zip(ramps, step, zone, strict=True)]
                weights = math.prod(np.ix_(*shares))[cells]  # type: ignore[index]
                own = estimate[trailing(zone)][..., cells]
                faded[trailing(zone)][..., cells] += weights * (rims(earlier)[step] - own)
        return faded


def _ramp(length: int, fade: int) -> np.ndarray:
    """From 0 to 1 over the first `fade` cells, with no kink at either end."""
    along = np.minimum((np.arange(length) + 0.5) / (fade or 0.5), 1)
    return (np.sin(along * np.pi / 2) ** 2).astype(np.float32)


def within(inner: Region, outer: Region) -> Region:
    """One region's slices, counted from the corner of another."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)


def coarsened(region: Region, factor: Shape) -> Region:
    """The cells of a coarser grid that a region touches."""
    pairs = zip(region, factor, strict=True)
    return tuple(slice(part.start // n, -(-part.stop // n)) for part, n in pairs)


def trailing(region: Sequence[slice]) -> Any:
    """An index for an array that may have more axes in front of the region's."""
    return (..., *region)


def regular_chunks(shape: Shape, lengths: Sequence[int]) -> Chunks:
    """Parts of the given length along each axis, and a shorter last one."""
    pairs = zip(shape, lengths, strict=True)
    return tuple((n,) * (size // n) + (size % n,) * bool(size % n) for size, n in pairs)
