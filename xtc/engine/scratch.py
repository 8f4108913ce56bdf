"""Tiles that move to disk when memory is short, and come back when they are asked for.

The files have no names, so the system removes them however the process ends. A dead tile's slot is
used again, because writing over cached pages is several times as fast as making new ones.
"""

import itertools
import math
import mmap
import os
import tempfile
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xtc.errors import XtcError

SMALLEST_SPILLED = 2**13  # bytes
MOST_FILES = 7  # on a shelf
MAPS_KEPT = 5  # for each thread, since the next tasks on a tile read the same ones
READ_AHEAD = {"flags": mmap.MAP_SHARED | mmap.MAP_POPULATE} if hasattr(mmap, "MAP_POPULATE") else {}


class _File:
    def __init__(self, folder: Path):
        self.handle: Any = tempfile.TemporaryFile(buffering=0, prefix=".xtc-scratch-", dir=folder)  # noqa: SIM115
        self.lock, self.end = threading.Lock(), 0
        weakref.finalize(self, self.handle.close)


class _Shelf:
    """Slots of one size, in a few files so that threads seldom wait. It goes with its last slot."""

    def __init__(self, size: int, folder: Path, files: int):
        self.size, self.free = size, list[tuple[_File, int]]()
        self._files = itertools.cycle([_File(folder) for _ in range(files)])

    def take(self) -> "_Slot":
        if not self.free:
            file = next(self._files)
            self.free.append((file, file.end))
            file.end += self.size
        return _Slot(self, *self.free.pop())


@dataclass(eq=False)
class _Slot:
    """It is free again once no tile and no map of it is left."""

    shelf: _Shelf
    file: _File
    start: int

    def __del__(self) -> None:
        self.shelf.free.append((self.file, self.start))


class _Map(mmap.mmap):
    slot: _Slot


class Scratch:
    """Holds arrays, of which the most recently used `capacity` bytes stay in memory.

    Its files last as long as any of its arrays, so they outlive any lazy result.
    """

    def __init__(self, capacity: int, folder: Path, threads: int = 0):
        self.mapped: deque[np.ndarray] = deque(maxlen=MAPS_KEPT * threads)
        self.capacity, self.folder = capacity, folder
        self._files = min(2 * threads + 1, MOST_FILES)
        self._shelves = weakref.WeakValueDictionary[int, _Shelf]()
        self._resident: OrderedDict[int, tuple[weakref.ref[Spillable], int]] = OrderedDict()
        self._size = 0
        self._lock = threading.RLock()  # a collection may forget a tile at any moment

    def hold(self, value: Any) -> Any:
        """A stand-in for a large array, and anything else as it is."""
        if not isinstance(value, np.ndarray):
            return value
        is_large = value.nbytes >= SMALLEST_SPILLED
        # A view would keep the whole of its base alive.
        if getattr(value.base, "nbytes", 0) > value.nbytes or not value.flags.c_contiguous:
            value = value.copy()
        if not is_large:
            return value
        tile = Spillable(self, value.shape, value.dtype)
        tile.array = value
        with self._lock:
            self._resident[id(tile)] = weakref.ref(tile), value.nbytes
            self._size += value.nbytes
        self.make_room(self.capacity)
        return tile

    def blank(self, shape: tuple[int, ...], dtype: np.dtype) -> "Spillable":
        tile, size = Spillable(self, shape, dtype), math.prod(shape) * dtype.itemsize
        # The space is taken now: a full disk under a memory map is a crash, not an error.
        tile.slot = self.write(np.zeros(size, np.uint8))
        return tile

    def make_room(self, keep: int = 0) -> None:
        evicted = []
        with self._lock:
            while self._size > keep and self._resident:
                oldest, size = self._resident.popitem(last=False)[1]
                self._size -= size
                evicted.append(oldest())
        for tile in filter(None, evicted):
            tile.spill()

    def forget(self, identity: int) -> None:
        with self._lock:
            self._size -= self._resident.pop(identity, (None, 0))[1]

    def touch(self, identity: int) -> None:
        with self._lock:
            if identity in self._resident:
                self._resident.move_to_end(identity)

    def write(self, array: np.ndarray) -> _Slot:
        # Slots come in few sizes, so that tiles a row apart can share them.
        unit = max(2 ** (array.nbytes.bit_length() - 3), mmap.ALLOCATIONGRANULARITY)
        size = math.ceil(array.nbytes / unit) * unit
        with self._naming_the_remedy(), self._lock:
            shelf = self._shelves.get(size) or _Shelf(size, self.folder, self._files)
            self._shelves[size], slot = shelf, shelf.take()
        rest = array.reshape(-1).view(np.uint8).data
        with self._naming_the_remedy(), slot.file.lock:
            slot.file.handle.seek(slot.start)
            while rest:
                rest = rest[slot.file.handle.write(rest) :]
        return slot

    @contextmanager
    def _naming_the_remedy(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise XtcError(
                f"working in {self.folder} failed: {os.strerror(error.errno or 0)}. Free some "
                "space there, or point scratch= (--scratch) at another disk."
            ) from error


class Spillable:
    """An array in memory or in a file. Once it has been read it never changes."""

    __slots__ = ("__weakref__", "_recent", "array", "dtype", "scratch", "shape", "slot")

    def __init__(self, scratch: Scratch, shape: tuple[int, ...], dtype: np.dtype):
        self.scratch, self.shape, self.dtype = scratch, shape, dtype
        self.array: np.ndarray | None = None
        self.slot: _Slot | None = None
        self._recent: Any = None

    def __del__(self) -> None:
        self.scratch.forget(id(self))

    def get(self) -> np.ndarray:
        """A tile on disk is mapped, not read: it is in the system's cache, or soon will be."""
        if (array := self.array) is not None:
            self.scratch.touch(id(self))
        elif (array := self._recent and self._recent()) is None:
            self.scratch.mapped.append(array := self._mapped(**READ_AHEAD))
            self._recent = weakref.ref(array)
        return array

    def spill(self) -> None:
        assert self.array is not None
        self.slot, self.array = self.scratch.write(self.array), None

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return self._mapped()[region]

    def __setitem__(self, region: tuple[slice, ...], piece: np.ndarray) -> None:
        self._mapped()[region] = piece

    def _mapped(self, **options: Any) -> np.ndarray:
        assert self.slot
        size = math.prod(self.shape) * self.dtype.itemsize
        memory = _Map(self.slot.file.handle.fileno(), size, offset=self.slot.start, **options)
        memory.slot = self.slot
        return np.frombuffer(memory, self.dtype).reshape(self.shape)
