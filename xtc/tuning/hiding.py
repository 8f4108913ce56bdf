"""Choosing observed cells to hide."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xtc.tuning.meshes import Mesh

MOST_MOVES = 40
ALONG_TIME = 4  # times as welcome as another move, since it keeps a gap in its own place
CRAMPED = 0.01  # likewise, along a dim too short for a gap to get clear of itself
SPANS = 0.9  # of a dim's length
LARGEST_PIECE = 0.7  # of the cells to hide
DEPTH_BINS = (1.2, 2.5, 5, 10, 20)
NOTABLE = 0.015  # the share of the gaps in a bin of depth, for which some piece is always taken


def scattered(observed: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """True where a cell is to be hidden."""
    return observed & (rng.random(observed.shape, np.float32) < share)


def slices(observed: np.ndarray, axis: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """True where a cell is to be hidden."""
    others = tuple(other for other in range(observed.ndim) if other != axis)
    seen = np.flatnonzero(observed.any(axis=others))
    chosen = np.zeros(observed.shape[axis], bool)
    chosen[rng.choice(seen, max(round(share * len(seen)), 1), replace=False)] = True
    return observed & np.expand_dims(chosen, others)


@dataclass(frozen=True)
class Hidden:
    """The arrays of numbers have an entry for each hidden cell, in C order."""

    mask: np.ndarray
    sources: np.ndarray  # the flat index of the real gap that it copies
    pieces: np.ndarray  # a number that the cells of one piece share

    @classmethod
    def anywhere(cls, mask: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> "Hidden":
        """Cells that each stand for any one of the real gaps."""
        cells, real = np.flatnonzero(mask), np.flatnonzero(gaps)
        return cls(mask, rng.choice(real, len(cells)) if len(real) else cells, cells)

    def from_covariate(self, covariate: np.ndarray) -> np.ndarray:
        """The covariate, as scarce on the hidden cells as it is in the gaps that they copy.

        It has gaps of its own there, so it loses only as many pieces as make up the difference.
        """
        if covariate.shape != self.mask.shape:  # hiding one of its cells would hide it from many
            return covariate
        here, there = np.isnan(covariate[self.mask]), np.isnan(covariate.flat[self.sources])
        order = np.argsort(self.pieces[there > here], kind="stable")
        count = max(np.count_nonzero(there) - np.count_nonzero(here), 0)
        if len(cells := np.flatnonzero(self.mask)[there > here][order[:count]]):
            covariate = covariate.copy()
            covariate.flat[cells] = np.nan
        return covariate


def moved_gaps(
    observed: np.ndarray,
    gaps: np.ndarray,
    share: float,
    rng: np.random.Generator,
    times: Mapping[int, int] | None = None,
    depths: np.ndarray | None = None,
    mesh: Mesh | None = None,
) -> Hidden:
    """Pieces of the real gaps, moved a little way along a dim onto observed cells.

    Scattered cells would favour smoothing that fails inside clouds. `times` has the length of a
    cycle along each axis of time, so that night stays night. `depths` are those of the gaps.
    """
    wanted, times = share * np.count_nonzero(observed), times or {}
    runs = [_run(observed, gaps, axis) for axis in range(gaps.ndim)]
    if mesh and depths is not None and gaps.any():
        runs[mesh.axis] = max(6 * float(depths[gaps].mean()) - 5, 1)  # a disc's diameter
        numbers = _patches(gaps, mesh, min((3 * runs[mesh.axis]) ** 2, wanted / 4), rng)
    else:
        numbers = _pieces(gaps, runs, LARGEST_PIECE * wanted, rng)
    free, found = observed.copy(), list[np.ndarray]()
    for number in range(MOST_MOVES if gaps.any() else 0):
        if (missing := wanted - sum(each.shape[1] for each in found)) < 0.3 * wanted:
            break
        moves = []
        for axis, length in enumerate(gaps.shape):
            reach = runs[axis] * (1 + number / 2)
            if mesh and axis == mesh.axis:
                origins = mesh.moved(rng.uniform(1.2, 3.5) * reach, rng)
            else:
                origins = np.roll(np.arange(length), _shift(length, reach, times.get(axis, 1), rng))
            count = int(np.count_nonzero(free & gaps.take(origins, axis)))
            welcome = ALONG_TIME if axis in times else 1
            moves.append(
                (count * (welcome if 2.5 * runs[axis] < length else CRAMPED), axis, origins)
            )
        _, axis, origins = max(moves, key=lambda move: move[:2])
        index = list(np.nonzero(free & gaps.take(origins, axis)))
        cells = np.ravel_multi_index(index, gaps.shape)
        index[axis] = origins[index[axis]]
        sources = np.ravel_multi_index(index, gaps.shape)
        pieces = numbers.flat[sources]
        deep = np.ones(len(cells)) if depths is None else depths.flat[sources]
        taken = _some_pieces(pieces, deep, missing, rng)
        free.flat[cells[taken]] = False
        found.append(np.stack([cells, sources, pieces * MOST_MOVES + number])[:, taken])
    count = sum(each.shape[1] for each in found)
    if not 0 < count <= min(3 * wanted, 0.9 * np.count_nonzero(observed)):
        return Hidden.anywhere(scattered(observed, share, rng), gaps, rng)
    cells, sources, pieces = np.concatenate(found, axis=1)
    order = np.argsort(cells)
    return Hidden(observed & ~free, sources[order], pieces[order])


def _shift(length: int, run: float, cycle: int, rng: np.random.Generator) -> int:
    """Whole cycles, forward or back, and far enough for a piece to clear its own gap."""
    shift = math.ceil(rng.uniform(1.2, 3.5) * run / cycle) * cycle
    if shift > length / 2:
        shift = max(round(rng.uniform(0.3, 0.5) * length / cycle), 1) * cycle
    return shift * int(rng.choice([-1, 1]))


def _run(observed: np.ndarray, gaps: np.ndarray, axis: int) -> float:
    """The length of the run that a gap's cell lies in, on average, or 1 if gaps fall by chance."""
    gap, known = (np.moveaxis(mask, axis, -1) for mask in (gaps, gaps | observed))
    pairs, length = known[..., 1:] & known[..., :-1], gaps.shape[axis]
    count = max(int(np.count_nonzero(pairs)), 1)
    share = np.count_nonzero(gap[..., 1:] & pairs) / count
    if not (borders := np.count_nonzero((gap[..., 1:] != gap[..., :-1]) & pairs)):
        return length
    lines = np.pad(gap.reshape(-1, length), [(0, 0), (1, 1)]).ravel()
    runs = np.diff(np.flatnonzero(lines[1:] != lines[:-1]))[::2].astype(float)
    run = float(runs @ runs / max(runs.sum(), 1))
    is_chance = borders > 1.6 * share * (1 - share) * count and run * (1 - share) < 3 * (1 + share)
    return 1 if is_chance else run


def _pieces(
    gaps: np.ndarray, runs: list[float], most_cells: float, rng: np.random.Generator
) -> np.ndarray:
    """A number for each gap's cell. A gap is one piece, unless it is so large that boxes cut it."""
    structure = np.zeros((3,) * gaps.ndim, bool)
    structure[(1,) * gaps.ndim] = True
    for axis in (axis for axis, run in enumerate(runs) if run > 1):
        np.moveaxis(structure, axis, -1)[(1,) * (gaps.ndim - 1)] = True
    numbers, count = ndimage.label(gaps, structure, np.int64)
    index = np.nonzero(gaps & (np.bincount(numbers.ravel()) > most_cells)[numbers])
    pairs = zip(runs, gaps.shape, strict=True)
    sides = [min(math.ceil(3 * run), length) if run > 1 else 1 for run, length in pairs]
    # A gap that spans a dim is cut along it last, since a stub of it is another kind of gap.
    spanned = math.prod(n for run, n in zip(runs, gaps.shape, strict=True) if run >= SPANS * n)
    while math.prod(sides) > max(most_cells, spanned * (spanned < 3 * most_cells), 1):
        axis = max(
            range(gaps.ndim),
            key=lambda n: (sides[n] > 1, runs[n] < SPANS * gaps.shape[n], sides[n]),
        )
        sides[axis] = int(0.8 * sides[axis])
    sizes = zip(index, sides, gaps.shape, strict=True)
    boxes = [(i + rng.integers(side) * (side < n)) // side for i, side, n in sizes]
    numbers[index] = count + 1 + np.ravel_multi_index(boxes, [n + 1 for n in gaps.shape])
    return numbers


def _patches(gaps: np.ndarray, mesh: Mesh, cells: float, rng: np.random.Generator) -> np.ndarray:
    """As `_pieces`, on a mesh: a patch of one layer."""
    index: list[np.ndarray] = list(np.indices(gaps.shape, sparse=True))
    index[mesh.axis] = mesh.patches(max(cells, 1), rng)[index[mesh.axis]]
    return np.asarray(np.ravel_multi_index(index, gaps.shape))


def _some_pieces(
    pieces: np.ndarray, depths: np.ndarray, count: float, rng: np.random.Generator
) -> np.ndarray:
    """True for the cells of pieces taken at random, about `count` in all, some of them deep."""
    if not len(pieces):
        return np.zeros(0, bool)
    _, pieces, sizes = np.unique(pieces, return_inverse=True, return_counts=True)
    turns, bins = rng.permutation(len(sizes)), np.digitize(depths, DEPTH_BINS)
    notable = np.flatnonzero(np.bincount(bins) >= NOTABLE * len(bins))
    turns[rng.choice(pieces[bins == notable[-1]])] = -1
    order = np.argsort(turns)
    taken = np.zeros(len(sizes), bool)
    taken[order[: np.searchsorted(np.cumsum(sizes[order]), count) + 1]] = True
    return taken[pieces]
