"""Sorted sets of numbers: listed one by one, or evenly spaced and of any size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

LONGEST_LISTED = 2**16

Avoided = Sequence[tuple[float, float]]  # values, each with how near is too near


@dataclass(frozen=True)
class Lattice:
    """The numbers start + k * step for k in range(size), never held as an array."""

    start: float
    step: float
    size: int

    @property
    def values(self) -> np.ndarray:
        return self.start + self.step * np.arange(self.size)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        index = np.rint((x.astype(np.float64) - self.start) / self.step)
        return self.start + self.step * np.clip(index, 0.0, float(self.size - 1))

    def within(self, low: float, high: float, avoided: Avoided) -> "Symbols | None":
        """Those in a range. A lattice too long to list keeps the avoided ones."""
        ends = (np.array([low, high]) - self.start) / self.step
        first = max(np.ceil(ends[0] - 1e-6), 0)
        last = min(np.floor(ends[1] + 1e-6), self.size - 1)
        if first > last:
            return None
        part = Lattice(self.start + first * self.step, self.step, int(last) - int(first) + 1)
        is_hit = any(
            part.start - near <= v <= self.start + last * self.step + near for v, near in avoided
        )
        if is_hit and part.size <= LONGEST_LISTED:
            return Listed(part.values).within(-np.inf, np.inf, avoided)
        return part

    def rescaled(self, centre: float, scale: float) -> "Lattice":
        return Lattice((self.start - centre) / scale, self.step / scale, self.size)


@dataclass(frozen=True, eq=False)
class Listed:
    """Distinct float64 values in ascending order."""

    values: np.ndarray

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def step(self) -> float:
        """The typical spacing."""
        return float(np.median(np.diff(self.values))) if self.size > 1 else 1.0

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)]

    def within(self, low: float, high: float, avoided: Avoided) -> "Symbols | None":
        slack = 1e-6 * self.step
        kept = (self.values >= low - slack) & (self.values <= high + slack)
        for value, nearness in avoided:
            kept &= np.abs(self.values - value) > nearness
        return Listed(self.values[kept]) if kept.any() else None

    def rescaled(self, centre: float, scale: float) -> "Listed":
        return Listed((self.values - centre) / scale)


Symbols = Lattice | Listed


def compact(symbols: Symbols) -> Symbols:
    """The same symbols as a lattice, if they are evenly spaced."""
    if isinstance(symbols, Lattice) or symbols.size < 2:
        return symbols
    first, last = symbols.values[[0, -1]].tolist()
    lattice = Lattice(first, (last - first) / (symbols.size - 1), symbols.size)
    is_even = np.abs(lattice.values - symbols.values).max() <= 1e-9 * lattice.step
    return lattice if is_even else symbols
