"""Tiles that move to disk when memory is short, and come back when they are asked for."""

import itertools
import tempfile
import threading
import weakref
from collections import OrderedDict
from pathlib import Path

import numpy as np

SMALLEST_SPILLED = 2**15  # bytes


class Scratch:
    """Holds arrays, of which the most recently used `capacity` bytes stay in memory.

    Its folder is removed when nothing refers to it, so it outlives any lazy result.
    """

    def __init__(self, capacity: int, parent: Path):
        self._folder = tempfile.TemporaryDirectory(prefix=".xtc-scratch-", dir=parent)
        # Removal on collection is the plan here, and no cause for a ResourceWarning.
        weakref.finalize(self, self._folder.cleanup)
        self._numbers = itertools.count()
        self.capacity, self._size = capacity, 0
        self._resident: OrderedDict[Path, tuple[weakref.ref[Spillable], int]] = OrderedDict()
        self._lock = threading.RLock()  # a collection may forget a tile at any moment

    def new_path(self) -> Path:
        return Path(self._folder.name, str(next(self._numbers)))

    def hold(self, value: object) -> object:
        """A stand-in for a large array, and anything else as it is."""
        if not isinstance(value, np.ndarray) or value.nbytes < SMALLEST_SPILLED:
            return value
        # A view would keep the whole of its base alive.
        is_whole = getattr(value.base, "nbytes", value.nbytes) == value.nbytes
        tile = Spillable(self, value.shape, value.dtype, on_disk=False)
        self.admit(tile, value if is_whole and value.flags.c_contiguous else value.copy())
        return tile

    def admit(self, tile: "Spillable", array: np.ndarray) -> None:
        evicted = []
        with self._lock:
            tile.array = array
            self.forget(tile.path)
            self._resident[tile.path] = weakref.ref(tile), array.nbytes
            self._size += array.nbytes
            while self._size > self.capacity and self._resident:
                oldest, size = self._resident.popitem(last=False)[1]
                self._size -= size
                evicted.append(oldest())
        for other in filter(None, evicted):
            other.spill()

    def forget(self, path: Path) -> None:
        with self._lock:
            self._size -= self._resident.pop(path, (None, 0))[1]


class Spillable:
    """An array that never changes, in memory, in a file, or both."""

    def __init__(self, scratch: Scratch, shape: tuple[int, ...], dtype: np.dtype, on_disk: bool):
        self.scratch, self.shape, self.dtype, self.on_disk = scratch, shape, dtype, on_disk
        self.path = scratch.new_path()
        self.array: np.ndarray | None = None
        self._writing = threading.Lock()
        weakref.finalize(self, _discard, scratch, self.path)

    def get(self) -> np.ndarray:
        if (array := self.array) is None:
            array = np.fromfile(self.path, self.dtype).reshape(self.shape)
        self.scratch.admit(self, array)
        return array

    def spill(self) -> None:
        with self._writing:
            if not self.on_disk and self.array is not None:
                with self.path.open("wb") as file:
                    file.write(self.array.data)
                self.on_disk = True
            self.array = None


def _discard(scratch: Scratch, path: Path) -> None:
    scratch.forget(path)
    path.unlink(missing_ok=True)
