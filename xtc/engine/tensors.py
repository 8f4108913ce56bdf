"""The values that methods hold, and what a backend must do with them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from xtc.kernels.unfolded import Shape

Function = Callable[..., Any]


class Tiled:
    """A value for each place on a grid. Along an axis with one place, it broadcasts."""

    def __init__(self, array: Any, counts: Shape, is_computed: bool = False):
        self.array = array  # a dask.array, or else a list in C order
        self.counts, self.is_computed = counts, is_computed


class Tensor(Tiled):
    """An array in tiles."""

    def alias(self) -> "Tensor":
        """A second hold on a computed tensor, which outlasts the first one's release."""
        return Tensor(self.array, self.counts, self.is_computed)

    def release(self) -> None:
        """Let each tile go after its last use, and not stay whole beside its successor."""
        self.array = None


class Deferred(Tiled):
    """One small value, such as a sum or a mode's matrix, that `Engine.compute` fetches."""


@dataclass(frozen=True)
class PerTile:
    """Plain values in C order, of which each tile gets its own. They broadcast like `Tiled`."""

    values: Sequence[Any]
    counts: Shape


@functools.lru_cache(256)
def spread(counts: Shape, full: Shape) -> list[int]:
    """For each place on the full grid, the number of the place that broadcasts to it."""
    return np.broadcast_to(np.arange(np.prod(counts)).reshape(counts), full).ravel().tolist()


class Backend(Protocol):
    """Where tiles live. An `array` is whatever the backend keeps in a `Tiled`."""

    name: str

    def load(self, data: Any) -> Any:
        """The array of a NumPy or Dask array's tiles."""

    def unload(self, array: Any) -> Any:
        """A computed array, as the kind that `load` takes."""

    def map(self, function: Function, args: Sequence[Any]) -> Any:
        """A call for each tile, with its own part of every `Tiled` and `PerTile` argument."""

    def blocks(self, array: Any) -> list[Any]:
        """A stand-in for each value in C order, for `build`."""

    def build(self, function: Function, rows: Sequence[Sequence[Any]], counts: Shape) -> Any:
        """A call for each row of arguments, among which may be stand-ins."""

    def compute(self, results: Sequence[Deferred], pending: Sequence[Tiled]) -> list[Any]:
        """Gives all that is pending a computed array, and returns the results' values."""

    def scatter(self, value: Any) -> Deferred | None:
        """On a cluster, the value as data that the workers hold and that has no lineage."""
