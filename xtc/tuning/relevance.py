"""Which covariates are worth a fit. The hold-out then decides whether they help."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xtc.methods.adaptive.smoothing import ordered_axes
from xtc.tuning.trial import Sample, Trial

MOST_CELLS, FEWEST_CELLS = 20_000, 20
BINS = 12
SIGMAS = 4.5  # by which a link must stand out from chance
LEAST_LINK = 0.01  # a share of variance
MOST_KEPT = 12


@dataclass(frozen=True)
class Link:
    name: str
    strength: float  # the share of variance explained: in values, or in steps between neighbours
    is_curved: bool  # a straight line explains much less than a curve does
    presence: float  # the share of the gaps in which it is known
    is_full: bool  # it has all of the variable's dims


def links_of(trial: Trial) -> list[Link]:
    """The strongest first. Beside some that are linked come the rest, which may act with them."""
    found = []
    for name in () if trial.codebook else trial.samples[0].problem.covariates:
        links = [_link(name, sample) for sample in trial.samples]
        if all(links) and (best := max(filter(None, links), key=lambda k: k.strength)).presence:
            found.append(best)
    found = found if any(link.strength for link in found) else []
    return sorted(found, key=lambda link: -link.strength * link.presence)[:MOST_KEPT]


def _link(name: str, sample: Sample) -> Link | None:
    """None if it would mislead."""
    data, problem, rng = sample.data, sample.problem, np.random.default_rng(0)
    given = problem.covariates[name]
    values = np.broadcast_to(given, data.shape)
    gaps = np.isnan(data) & ~sample.hidden & (True if problem.wanted is None else problem.wanted)
    inside = values.flat[rng.permutation(np.flatnonzero(gaps))[:MOST_CELLS]]
    cells = rng.permutation(np.flatnonzero((data == data) & (values == values)))[:MOST_CELLS]
    presence = float(np.mean(inside == inside)) if len(inside) else 1.0
    if len(cells) < FEWEST_CELLS or not presence:
        return Link(name, 0.0, False, 0.0, False)
    x, y = values.flat[cells].astype(float), data.flat[cells].astype(float)
    if _is_a_mark(inside[inside == inside], x):
        return None
    straight, curved = _explained(x, y), _explained_by_bins(x, y)
    index = np.unravel_index(cells, data.shape)
    axes = ordered_axes(problem)
    changes = [list(_steps(each, index, axes)) for each in (values, data)]
    local = [_explained(a, b) for a in (x, *changes[0]) for b in (y, *changes[1])]
    strength = max(curved, *local)
    is_curved = curved > straight + LEAST_LINK + 0.1 * (1 - straight)
    return Link(
        name, strength * (strength > LEAST_LINK), is_curved, presence, given.shape == data.shape
    )


def _is_a_mark(inside: np.ndarray, outside: np.ndarray) -> bool:
    """Whether in the gaps it holds what it never does elsewhere, as a count of 0 or a -999 would.

    A hold-out would see only its sound values, and be misled.
    """
    if not len(inside):
        return False
    low, high = outside.min(), outside.max()
    is_far = (inside < low - (high - low)) | (inside > high + (high - low))
    values, counts = np.unique(inside, return_counts=True)
    is_stuck = (
        counts.max() > 0.5 * len(inside) > 5 and np.mean(outside == values[counts.argmax()]) < 0.02
    )
    return bool(is_far.mean() > 0.01 or is_stuck)


def _steps(
    array: np.ndarray, index: tuple[np.ndarray, ...], axes: list[int]
) -> Iterator[np.ndarray]:
    """At those cells: the change to the next one, along each axis."""
    for axis in axes:
        later = [np.minimum(i + (n == axis), array.shape[n] - 1) for n, i in enumerate(index)]
        yield array[tuple(later)].astype(float) - array[index]


def _explained(x: np.ndarray, y: np.ndarray) -> float:
    """The squared correlation, or 0 if chance could have given it."""
    both = (x == x) & (y == y)
    if (count := np.count_nonzero(both)) < FEWEST_CELLS:
        return 0.0
    x, y = x[both] - x[both].mean(), y[both] - y[both].mean()
    share = (x @ y) ** 2 / max((x @ x) * (y @ y), 1e-300)
    return float(share) * bool(share * (count - 2) > SIGMAS**2 * (1 - share))


def _explained_by_bins(x: np.ndarray, y: np.ndarray) -> float:
    """The correlation ratio, likewise."""
    bins = np.digitize(x, np.unique(np.quantile(x, np.arange(1, BINS) / BINS)))
    counts, y = np.maximum(np.bincount(bins), 1), y - y.mean()
    share = (np.bincount(bins, y) ** 2 / counts).sum() / max(y @ y, 1e-300)
    by_chance = (BINS + SIGMAS * (2 * BINS) ** 0.5) / len(y)
    return float(share) * bool(share > by_chance)
