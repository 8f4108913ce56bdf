"""The pull of gap cells toward an alphabet, without a cells × symbols array.

Symbol aₖ weighs on a cell x with β²ₖ ∝ 1 / ((x − aₖ)² + α)². That falls off as the fourth power of
the distance, so only near symbols are summed one by one. Weights are only ever compared with each
other, so their constant factor is left out.
"""

import math

import numpy as np

from xtc.kernels.compiler import kernel
from xtc.kernels.symbols import Lattice, Symbols

# Gaps are gathered into runs this long, so that the loops over them vectorise within the cache.
RUN = 512
# Symbols are summed out to this many times a cell's distance from its nearest. Past that a lattice
# is integrated, and listed symbols, which weigh under 3e-10 of the nearest, are dropped.
LATTICE_REACH_PER_BYTE = 2  # so float64 cells get twice the reach of float32 ones
LISTED_REACH = 256


def largest_weight(data: np.ndarray, x: np.ndarray, symbols: Symbols, alpha: float) -> float:
    """max B over the gaps, where B = Σ β²ₖ."""
    return _largest_weight(data.ravel(), x.ravel(), _flat(symbols), alpha)


def pull(
    data: np.ndarray, x: np.ndarray, ahead: np.ndarray, symbols: Symbols, alpha: float, rate: float
) -> np.ndarray:
    """ahead − rate (B ahead − b) on the gaps, where B and b = Σ aₖ β²ₖ are taken at x."""
    out = ahead.copy()
    _pull(data.ravel(), x.ravel(), _flat(symbols), alpha, rate, out.ravel())
    return out


def spring(data: np.ndarray, x: np.ndarray, symbols: Symbols, alpha: float) -> np.ndarray:
    """B and b − B x, stacked: zero off the gaps, and scaled so that B is about 1 on a symbol."""
    out = np.zeros((2, x.size), x.dtype)
    unit = symbols.step**2 if isinstance(symbols, Lattice) else 1.0
    _spring(data.ravel(), x.ravel(), _flat(symbols), alpha, (alpha / unit) ** 2, out)
    return out.reshape(2, *x.shape)


def l0_prox(
    data: np.ndarray, x: np.ndarray, y: np.ndarray, symbols: Symbols, alpha: float, rate: float
) -> np.ndarray:
    """(y + rate b) / (1 + rate B) on the gaps, with B and b as `spring` scales them at x."""
    stiffness, force = rate * spring(data, x, symbols, alpha)
    return y + (force + stiffness * (x - y)) / (1 + stiffness)


def l1_prox(data: np.ndarray, y: np.ndarray, symbols: Symbols, zeta: float) -> np.ndarray:
    """The z that minimises ½ (z − y)² + ζ Σ |z − aₖ|, on the gaps.

    It is aₖ for the y from aₖ + ζ (2k − K) to 2ζ above that, and runs parallel to y in between.
    """
    gaps, out, count = np.isnan(data), y.copy(), float(symbols.size)
    cells = y[gaps].astype(np.float64)
    if isinstance(symbols, Lattice):
        k = (cells - symbols.start + zeta * count) // (symbols.step + 2 * zeta)
        symbol = symbols.start + symbols.step * (k := k.clip(0, count - 1))
    else:
        starts = symbols.values + zeta * (2 * np.arange(count) - count)
        symbol = symbols.values[k := np.maximum(np.searchsorted(starts, cells) - 1, 0)]
    past = cells - symbol - zeta * (2 * k - count)
    out[gaps] = symbol + past - past.clip(0, 2 * zeta)
    return out


def _flat(symbols: Symbols) -> tuple[np.ndarray, float, float, float]:
    """One type for both kinds of symbols, so that the kernels compile once."""
    if isinstance(symbols, Lattice):
        return np.empty(0), float(symbols.start), float(symbols.step), float(symbols.size)
    return symbols.values, 0.0, 0.0, 0.0


@kernel
def _largest_weight(data: np.ndarray, x: np.ndarray, symbols: tuple, alpha: float) -> float:
    places, work = np.empty(RUN, np.int64), np.empty((4, RUN))
    largest = 0.0
    for first in range(0, x.size, RUN):
        for j in range(_weigh_run(data, x, first, symbols, alpha, places, work)):
            largest = max(largest, work[0, j])
    return largest


@kernel
def _pull(
    data: np.ndarray, x: np.ndarray, symbols: tuple, alpha: float, rate: float, out: np.ndarray
) -> None:
    places, work = np.empty(RUN, np.int64), np.empty((4, RUN))
    for first in range(0, x.size, RUN):
        for j in range(_weigh_run(data, x, first, symbols, alpha, places, work)):
            i = places[j]
            # B h − b = B (h − x) + Σ β²ₖ (x − aₖ), which does not cancel for large symbols.
            out[i] -= rate * (work[0, j] * (out[i] - x[i]) + work[1, j])


@kernel
def _spring(
    data: np.ndarray, x: np.ndarray, symbols: tuple, alpha: float, scale: float, out: np.ndarray
) -> None:
    places, work = np.empty(RUN, np.int64), np.empty((4, RUN))
    for first in range(0, x.size, RUN):
        for j in range(_weigh_run(data, x, first, symbols, alpha, places, work)):
            out[0, places[j]], out[1, places[j]] = scale * work[0, j], -scale * work[1, j]


@kernel
def _weigh_run(
    data: np.ndarray,
    x: np.ndarray,
    first: int,
    symbols: tuple,
    alpha: float,
    places: np.ndarray,
    work: np.ndarray,
) -> int:
    """Find a run's gaps. Leave their Σ β²ₖ in work[0] and Σ β²ₖ (x − aₖ) in work[1]."""
    count = 0
    for i in range(first, min(first + RUN, x.size)):
        places[count] = i
        work[2, count] = x[i]
        count += np.isnan(data[i])
    listed, start, step, size = symbols
    weight, moment, cells = work[0, :count], work[1, :count], work[2, :count]
    if listed.size:
        _weigh_listed(cells, listed, alpha, weight, moment)
    else:
        alpha /= step**2
        reach = LATTICE_REACH_PER_BYTE * x.itemsize * math.sqrt(0.25 + alpha)
        for j in range(count):
            cells[j] = (cells[j] - start) / step
        _weigh_lattice(cells, size - 1, reach, alpha, weight, moment, work[3, :count])
        moment *= step
    return count


@kernel
def _weigh_listed(
    cells: np.ndarray, symbols: np.ndarray, alpha: float, weight: np.ndarray, moment: np.ndarray
) -> None:
    for j, x in enumerate(cells):
        near = symbols
        if symbols.size > 32:
            above = min(max(int(np.searchsorted(symbols, x)), 1), symbols.size - 1)
            nearest = min(abs(x - symbols[above]), abs(x - symbols[above - 1]))
            reach = LISTED_REACH * math.sqrt(nearest**2 + alpha)
            low, high = np.searchsorted(symbols, x - reach), np.searchsorted(symbols, x + reach)
            near = symbols[low:high]
        total = leaning = 0.0
        for k in range(near.size):
            distance = x - near[k]
            term = 1 / (distance**2 + alpha) ** 2
            total += term
            leaning += term * distance
        weight[j], moment[j] = total, leaning


@kernel
def _weigh_lattice(
    cells: np.ndarray,
    last: float,
    farthest: float,
    alpha: float,
    weight: np.ndarray,
    moment: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """For the symbols 0, 1, ..., last."""
    reach = int(min(farthest, last))
    for j in range(cells.size):
        nearest[j] = min(max(np.rint(cells[j]), 0.0), last)
        weight[j] = moment[j] = 0.0
    for shift in range(-reach, reach + 1):
        for j in range(cells.size):
            symbol = nearest[j] + shift
            distance = cells[j] - symbol
            exists = 1.0 if (symbol >= 0) & (symbol <= last) else 0.0
            term = exists / (distance**2 + alpha) ** 2
            weight[j] += term
            moment[j] += term * distance
    if reach < last:
        for j in range(cells.size):
            x = cells[j]
            low, high = max(nearest[j] - reach, 0.0), min(nearest[j] + reach, last)
            below, below_moment = _tail(x - low + 0.5, x + 0.5, alpha)
            above, above_moment = _tail(high + 0.5 - x, last + 0.5 - x, alpha)
            weight[j] += (below if low > 0 else 0.0) + (above if high < last else 0.0)
            moment[j] += (below_moment if low > 0 else 0.0) - (above_moment if high < last else 0.0)


@kernel
def _tail(near: float, far: float, alpha: float) -> tuple[float, float]:
    """Both sums over unit-spaced symbols from `near` to `far` away, as Euler–Maclaurin series."""
    a, b = 1 / near, 1 / far
    weight = (a**3 - b**3) / 3 - (0.4 * alpha + 1 / 6) * (a**5 - b**5)
    moment = (a**2 - b**2) / 2 - (0.5 * alpha + 1 / 8) * (a**4 - b**4)
    return weight, moment
