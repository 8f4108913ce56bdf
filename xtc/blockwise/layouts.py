"""The layout that suits a tensor, from its shape and labels.

Space is cut before time, because a long series is what tells a block its covariance.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xtc.engine.blocks.layout import Layout
from xtc.kernels.unfolded import Shape
from xtc.methods.composite import Blocked

WHOLE_CELLS = 2**22  # up to here one model of the whole tensor is cheap enough
# With class codes counted. A block's few working arrays then stay in the last-level cache.
USUAL_CELLS, MOST_CELLS = 2**20, 2**21
# A mode's product costs its length for each cell, and a narrow block is mostly halo.
SIDES = range(64, 513)
LAYERS, FAST_LAYERS, FEWEST_LAYERS = 400, 128, 24  # the maps in a block: at most, and if possible
NARROWEST_MAP, LONGEST_MAP = 16, 16  # in cells, and as a ratio of sides; else it is a panel
MAP_FACTOR, HUGE_MAP_FACTOR, HUGE = 8, 16, 2**27  # so that a coarse copy is small beside the disk
HALOS = (8, 16, 32, 64)  # the widest within a sixth of the core; a map's is 16 at least
COARSE_STEPS = 8  # that a panel's block spans, at least


@dataclass(frozen=True)
class Geometry:
    """What the layout depends on. The axis of class codes is not among its axes."""

    dims: tuple[str, ...]
    shape: Shape
    ordered: tuple[bool, ...]
    times: tuple[int, ...]
    codes: int = 1

    @property
    def plane(self) -> list[int]:
        """The two axes of a map, or none."""
        axes = [
            n for n, is_ordered in enumerate(self.ordered) if is_ordered and n not in self.times
        ]
        pair = sorted(axes, key=lambda axis: -self.shape[axis])[:2]
        if len(pair) < 2 or self.shape[pair[1]] < NARROWEST_MAP:
            return []
        longer, shorter = (self.shape[axis] for axis in pair)
        is_panel = longer > LONGEST_MAP * shorter and shorter <= SIDES[-1]
        return [] if is_panel and longer * shorter == math.prod(self.shape) else sorted(pair)


def suited(geometry: Geometry, is_fast: bool) -> tuple[Layout, Shape]:
    """The blocks, and the factor along each axis by which the coarse copy is coarser."""
    shape, plane = geometry.shape, geometry.plane
    core = _for_maps(geometry, is_fast) if plane else _for_panels(geometry, is_fast)
    cut = [axis for axis, n in enumerate(core) if n < shape[axis] and geometry.ordered[axis]]
    factor = [1] * len(shape)
    if set(cut) & set(plane):
        for axis in (axis for axis in plane if shape[axis] >= SIDES[0]):
            factor[axis] = HUGE_MAP_FACTOR if math.prod(shape) > HUGE else MAP_FACTOR
    elif cut:
        axis = max(cut, key=lambda axis: shape[axis])
        factor[axis] = 2 ** min(max(core[axis] // COARSE_STEPS, 1).bit_length() - 1, 10)
        core[axis] = _even(shape[axis], core[axis], factor[axis])
    halo = [0] * len(shape)
    for axis in cut:
        fitting = [n for n in HALOS if n <= core[axis] / 6]
        least = HALOS[1] if axis in plane else HALOS[0]
        halo[axis] = min(max([least, *fitting]), core[axis])
    return Layout(shape, tuple(core), tuple(halo)), tuple(factor)


def _for_maps(geometry: Geometry, is_fast: bool) -> list[int]:
    shape, plane, core = geometry.shape, geometry.plane, list(geometry.shape)
    others = [axis for axis in range(len(shape)) if axis not in plane]
    places = math.prod(shape[axis] for axis in plane)
    most_layers = max(FAST_LAYERS if is_fast else LAYERS, USUAL_CELLS // places)
    _shorten(core, shape, others, most_layers / geometry.codes, FEWEST_LAYERS)
    _shorten(core, shape, others, MOST_CELLS / geometry.codes / min(places, SIDES[0] ** 2), 1)
    room = USUAL_CELLS / geometry.codes / math.prod(core[axis] for axis in others)
    for axis, shared in zip(sorted(plane, key=lambda axis: shape[axis]), (0.5, 1), strict=True):
        side = min(max(int(room**shared), SIDES[0]), SIDES[-1])
        if shape[axis] > 1.25 * side:
            core[axis] = _even(
                shape[axis], side // HUGE_MAP_FACTOR * HUGE_MAP_FACTOR, HUGE_MAP_FACTOR
            )
        room /= core[axis]
    return core


def _for_panels(geometry: Geometry, is_fast: bool) -> list[int]:
    core, most = list(geometry.shape), USUAL_CELLS if is_fast else MOST_CELLS
    _shorten(core, geometry.shape, range(len(core)), most / geometry.codes, 1)
    return core


def _shorten(core: list[int], shape: Shape, axes: Sequence[int], most: float, floor: int) -> None:
    """Cuts the longest of `axes` until their product is `most`, or none is longer than `floor`."""
    while axes and (size := math.prod(core[axis] for axis in axes)) > most:
        *shorter, longest = sorted(axes, key=lambda axis: core[axis])
        if core[longest] <= floor:
            return
        next_longest = core[shorter[-1]] if shorter else 0
        length = max(int(core[longest] * most / size), int(0.9 * next_longest), floor)
        core[longest] = _even(shape[longest], length)


def _even(length: int, about: int, unit: int = 1) -> int:
    """The multiple of `unit` that cuts a length most evenly into parts of about that size."""
    return math.ceil(length / math.ceil(length / about) / unit) * unit


def of_choice(choice: Blocked, geometry: Geometry) -> tuple[Layout, Shape]:
    """As `suited`, but as a choice recorded them, unless that would make the blocks huge."""
    sizes = dict(zip(geometry.dims, geometry.shape, strict=True))
    core = tuple(min(choice.core.get(dim, size), size) for dim, size in sizes.items())
    if geometry.codes * math.prod(core) > 4 * MOST_CELLS:  # the choice was made on smaller data
        layout, factor = suited(geometry, False)
        if any(geometry.dims[axis] not in choice.core for axis in layout.cut_axes):
            return layout, factor
    halo = (choice.halo.get(d, 0) * (n < sizes[d]) for d, n in zip(sizes, core, strict=True))
    factor = tuple(choice.factor.get(dim, 1) for dim in sizes)
    return Layout(geometry.shape, core, tuple(halo)), factor


def by_dim(geometry: Geometry, layout: Layout, factor: Shape) -> list[Mapping[str, int]]:
    """The core, the halo and the factor, as a choice records them.

    Only cut dims have a core, so that more data of the same kind keeps the others whole.
    """
    dims, cut = geometry.dims, layout.cut_axes
    return [
        {dims[axis]: layout.core[axis] for axis in cut},
        {dims[axis]: layout.halo[axis] for axis in cut},
        {dim: n for dim, n in zip(dims, factor, strict=True) if n > 1},
    ]
