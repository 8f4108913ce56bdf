"""How the errors on a hold-out go together, as the terms of a random field.

An error has two parts. One is as large as at a gap's edge. The other grows with depth inside the
gap, and is mostly far smoother. Each gets terms of its own, by least squares on the correlations
of pairs of hidden cells, which are pooled in bins of distance along each axis.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from xtc.methods.random_fields import CONSTANT, WHITE, Term, correlation

MOST_CELLS = 2**23  # of one sample, padded
MOST_CANDIDATES, MOST_BINS = 1000, 1500
LEAST_PAIRS = 8  # in a bin
PIECES = 40  # that no bin has more independent pairs than, since errors go together


@dataclass(frozen=True)
class HiddenErrors:
    """One sample's. The arrays after the mask have an entry for each hidden cell."""

    mask: np.ndarray
    scores: np.ndarray  # the errors, made standard normal
    sizes: np.ndarray  # that were expected of them
    weights: np.ndarray
    deep: np.ndarray  # the share of the variance that is in the second part

    def halved(self) -> "HiddenErrors":
        """The half that has the most hidden cells, along the longest axis."""
        axis = int(np.argmax(self.mask.shape))
        halves = np.array_split(self.mask, 2, axis)
        is_later = bool(halves[1].sum() > halves[0].sum())
        kept = (np.nonzero(self.mask)[axis] >= halves[0].shape[axis]) == is_later
        parts = self.scores, self.sizes, self.weights, self.deep
        return HiddenErrors(halves[is_later], *(each[kept] for each in parts))


def fitted_terms(
    samples: Sequence[HiddenErrors], is_ordered: Sequence[bool]
) -> tuple[list[Term], list[Term]]:
    """Those of each part. Their shares sum to 1."""
    lengths = np.max([sample.mask.shape for sample in samples], axis=0).tolist()
    axes = [_Axis(n, has_order) for n, has_order in zip(lengths, is_ordered, strict=True)]
    middle = np.median(np.concatenate([sample.deep for sample in samples]))
    binned = [_binned(sample, axes, middle) for sample in samples]
    sums = np.sum([each for each, _ in binned], axis=0).reshape(2, 7, -1)
    pairs = (np.sum(each, axis=0) for each in zip(*(each for _, each in binned), strict=True))
    profiles = list(map(_Axis.profiles, axes, pairs))
    candidates = _candidates(axes)

    rows, targets = [], []
    for products, squares, jagged, edge, deep, total, counts in sums:
        bins = np.flatnonzero((counts >= LEAST_PAIRS) & (squares > 0))
        bins = bins[np.argsort(-counts[bins], kind="stable")[:MOST_BINS]]
        index = np.unravel_index(bins, [len(axis.starts) for axis in axes])
        models = math.prod(
            each[np.ix_(along, chosen)]
            for each, along, chosen in zip(profiles, index, candidates.T, strict=True)
        )
        found = products[bins] / squares[bins]
        # An error is smoother than the size that is expected of it, which its score makes up for.
        found = np.minimum(found - found.clip(0) ** 2 * jagged[bins] / squares[bins] / 2, 1)
        doubt = (1.003 - found**2) * np.sqrt(1 / counts[bins] + 1 / PIECES**2)
        parts = ((part[bins] / total[bins] / doubt)[:, None] for part in (edge, deep))
        rows.append(np.hstack([models * part for part in parts]))
        targets.append(found / doubt)
    firm = 100 * max(np.abs(row).max(initial=1) for row in rows)
    matrix = np.vstack([*rows, firm * np.kron(np.eye(2), np.ones(len(candidates)))])
    shares = nnls(matrix, np.concatenate([*targets, [firm, firm]]), maxiter=20 * matrix.size)[0]
    edge_terms, deep_terms = (list(_terms(each, candidates, axes)) for each in np.split(shares, 2))
    return edge_terms, deep_terms


@dataclass(frozen=True)
class _Axis:
    length: int
    is_ordered: bool

    @property
    def starts(self) -> list[int]:
        """Of the bins of distance. With no order, a cell is either the same or another."""
        doubling = (2**n + 1 for n in range(self.length.bit_length()) if self.is_ordered)
        return [start for start in (0, 1, *doubling) if start < self.length]

    @property
    def spacings(self) -> list[int]:
        doubling = (2**n for n in range((self.length // 4).bit_length()) if self.is_ordered)
        return [WHITE, *doubling, CONSTANT] if self.length > 1 else [WHITE]

    def padded(self, length: int) -> int:
        return fft.next_fast_len(2 * length - 1) if self.is_ordered else length

    def profiles(self, pairs: np.ndarray) -> np.ndarray:
        """Bin × spacing: a term's correlation, given how many pairs lie at each distance."""
        some = np.geomspace(1, self.length, 200).astype(int)
        lags, pairs = np.unique(np.r_[0, some]), np.maximum(pairs, 0) + 1e-9
        every = np.arange(self.length)
        found = [np.interp(every, lags, correlation(each, lags)) for each in self.spacings]
        sums = np.add.reduceat(np.array([*found, np.ones(self.length)]) * pairs, self.starts, 1)
        return (sums[:-1] / sums[-1]).T


def _binned(
    sample: HiddenErrors, axes: Sequence[_Axis], middle: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Seven sums over pairs, by bin: for the shallow cells, and then for all.

    Also, for each axis, the number of pairs at each distance along it.
    """
    while math.prod(padded := list(map(_Axis.padded, axes, sample.mask.shape))) > MOST_CELLS:
        sample = sample.halved()

    def transform(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(sample.mask.shape, np.float32)
        spread[sample.mask] = values
        return fft.rfftn(spread, padded)

    def spectra(is_in: np.ndarray) -> Iterator[np.ndarray]:
        weights = is_in * np.sqrt(sample.weights / sample.weights.max())
        sizes, scores = sample.sizes / sample.sizes.mean(), sample.scores

        def cross(first: Any, second: Any = None) -> np.ndarray:
            one = transform(weights * first)
            return (one * (one if second is None else transform(weights * second)).conj()).real

        yield cross(sizes * scores)
        yield cross(sizes * scores**2, sizes)
        yield cross((sizes * scores) ** 2, 1) - cross(scores**2, sizes**2)
        yield from (cross(sizes * np.sqrt(part)) for part in (1 - sample.deep, sample.deep, 1))
        yield np.abs(transform(is_in)) ** 2

    sums = []
    for is_in in sample.deep <= middle, np.ones(len(sample.deep), bool):
        for spectrum in spectra(is_in):
            by_lag = counts = fft.irfftn(spectrum, padded)
            for n, axis in enumerate(axes):
                by_lag = np.add.reduceat(_folded(by_lag, n, axis), axis.starts, n)
            sums.append(by_lag)
    return np.array(sums), [_folded(_along(counts, n), 0, axis) for n, axis in enumerate(axes)]


def _along(array: np.ndarray, axis: int) -> np.ndarray:
    return array.sum(tuple(other for other in range(array.ndim) if other != axis))


def _folded(by_lag: np.ndarray, number: int, axis: _Axis) -> np.ndarray:
    """By distance, from lags that wrap."""
    lines = np.moveaxis(by_lag, number, 0)
    count = len(lines)
    out = np.zeros((max(axis.length, count // 2 + 1), *lines.shape[1:]))
    out[: count // 2 + 1] = lines[: count // 2 + 1]
    out[1 : (count + 1) // 2] += lines[: count // 2 : -1]
    return np.moveaxis(out[: axis.length], 0, number)


def _candidates(axes: Sequence[_Axis]) -> np.ndarray:
    """A row for each term that is tried, with the number of its spacing along each axis."""
    counts = [len(axis.spacings) for axis in axes]
    if math.prod(counts) <= MOST_CANDIDATES:
        return np.array(list(itertools.product(*map(range, counts))))
    some = np.random.default_rng(0).integers(counts, size=(MOST_CANDIDATES, len(counts)))
    alike = np.minimum(np.arange(max(counts))[:, None], np.subtract(counts, 1))
    return np.unique(np.vstack([some, alike]), axis=0)


def _terms(shares: np.ndarray, candidates: np.ndarray, axes: Sequence[_Axis]) -> Iterator[Term]:
    for row in np.flatnonzero(shares > 1e-5):
        spacings = tuple(axis.spacings[n] for axis, n in zip(axes, candidates[row], strict=True))
        yield Term(float(f"{shares[row] / shares.sum():.3g}"), spacings)
