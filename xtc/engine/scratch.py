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
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xtc.errors import XtcError

SMALLEST_SPILLED = 2**13  # bytes


class _File:
    def __init__(self, folder: Path):
        self.handle: Any = tempfile.TemporaryFile(buffering=0, prefix=".xtc-scratch-", dir=folder)  # noqa: SIM115
        self.lock, self.end = threading.Lock(), 0
        weakref.finalize(self, self.handle.close)


class _Slot(NamedTuple):
    file: _File
    start: int
    size: int


class Scratch:
    """Holds arrays, of which the most recently used `capacity` bytes stay in memory.

    Its files last as long as any of its arrays, so they outlive any lazy result.
    """

    def __init__(self, capacity: int, folder: Path, files: int = 8):
        """With several files, threads seldom wait for each other."""
        self.capacity, self.folder = capacity, folder
        with self._naming_the_remedy():
            self._files = itertools.cycle([_File(folder) for _ in range(files)])
        self._free: defaultdict[int, list[_Slot]] = defaultdict(list)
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
        self.admit(tile, value)
        return tile

    def blank(self, shape: tuple[int, ...], dtype: np.dtype) -> "Spillable":
        tile, size = Spillable(self, shape, dtype), math.prod(shape) * dtype.itemsize
        # The space is taken now: a full disk under a memory map is a crash, not an error.
        tile.slot = self.write(np.zeros(size, np.uint8))
        return tile

    def admit(self, tile: "Spillable", array: np.ndarray) -> None:
        with self._lock:
            tile.array = array
            self.forget(id(tile))
            self._resident[id(tile)] = weakref.ref(tile), array.nbytes
            self._size += array.nbytes
        self.make_room(self.capacity)

    def make_room(self, keep: int = 0) -> None:
        evicted = []
        with self._lock:
            while self._size > keep and self._resident:
                oldest, size = self._resident.popitem(last=False)[1]
                self._size -= size
                evicted.append(oldest())
        for tile in filter(None, evicted):
            tile.spill()

    def forget(self, identity: int, slot: _Slot | None = None) -> None:
        with self._lock:
            self._size -= self._resident.pop(identity, (None, 0))[1]
            if slot:
                self._free[slot.size].append(slot)

    def write(self, array: np.ndarray) -> _Slot:
        # Slots come in few sizes, so that tiles a row apart can share them.
        unit = max(2 ** (array.nbytes.bit_length() - 3), mmap.ALLOCATIONGRANULARITY)
        size = math.ceil(array.nbytes / unit) * unit
        with self._lock:
            if self._free[size]:
                slot = self._free[size].pop()
            else:
                file = next(self._files)
                slot, file.end = _Slot(file, file.end, size), file.end + size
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
    """An array in memory, in a file, or both. Once it has been read it never changes."""

    __slots__ = ("__weakref__", "_writing", "array", "dtype", "scratch", "shape", "slot")

    def __init__(self, scratch: Scratch, shape: tuple[int, ...], dtype: np.dtype):
        self.scratch, self.shape, self.dtype = scratch, shape, dtype
        self.array: np.ndarray | None = None
        self.slot: _Slot | None = None
        self._writing = threading.Lock()

    def __del__(self) -> None:
        self.scratch.forget(id(self), self.slot)

    def get(self) -> np.ndarray:
        if (array := self.array) is None:
            assert self.slot
            file, array = self.slot.file, np.empty(self.shape, self.dtype)
            with file.lock:
                file.handle.seek(self.slot.start)
                file.handle.readinto(array.reshape(-1).view(np.uint8))
        self.scratch.admit(self, array)
        return array

    def spill(self) -> None:
        with self._writing:
            if not self.slot and self.array is not None:
                self.slot = self.scratch.write(self.array)
            self.array = None

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return self._mapped()[region]

    def __setitem__(self, region: tuple[slice, ...], piece: np.ndarray) -> None:
        self._mapped()[region] = piece

    def _mapped(self) -> np.ndarray:
        assert self.slot
        size = math.prod(self.shape) * self.dtype.itemsize
        memory = mmap.mmap(self.slot.file.handle.fileno(), size, offset=self.slot.start)
        return np.frombuffer(memory, self.dtype).reshape(self.shape)
