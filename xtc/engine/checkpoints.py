"""Finished work, kept so that the same run can go on from it.

A checkpoint's folder is named by a hash of all that the work depends on. In it, each tensor is a
folder of tiles that is never written again, and one record, written last, says which to use.
"""

import hashlib
import json
import operator
import uuid
import weakref
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from xtc.engine import records
from xtc.engine.grid import overlaps, places_of, shape_of
from xtc.engine.operations import Engine
from xtc.engine.tensors import PerTile, Tensor
from xtc.system.location import Location

T = TypeVar("T")

RECORD = "record.npz"
DAMAGE = FileNotFoundError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile
SOURCE = "source"  # stands for the loaded data, which can be loaded again


def digest(*facts: Any) -> str:
    text = json.dumps(facts, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Journal:
    """Where a piece of work keeps its checkpoints. With no folder it keeps none."""

    folder: Location | None = None

    def at(self, *facts: Any) -> "Journal":
        return Journal(self.folder and self.folder / digest(*facts))

    def remember(self, make: Callable[[], T]) -> T:
        """For work whose result is small."""
        if not self.folder:
            return make()
        try:
            return records.loads((self.folder / RECORD).read())
        except DAMAGE:
            pass
        (self.folder / RECORD).write(records.dumps(value := make()))
        return value


class Checkpoint:
    """The latest state of one fit. The tiles are read and written where they live."""

    def __init__(self, journal: Journal, engine: Engine, load: Callable[[], Tensor]):
        self.folder, self.engine, self._load = journal.folder, engine, load
        self.was_damaged = False
        self._stored = weakref.WeakKeyDictionary[Tensor, Any]()

    def source(self) -> Tensor:
        self._stored[tensor := self._load()] = SOURCE
        return tensor

    def read(self) -> Any:
        """None if there is no sound checkpoint. The tiles may be cut otherwise than they were."""
        if not self.folder:
            return None
        value = None
        try:
            if (self.folder / RECORD).exists():
                value = records.loads((self.folder / RECORD).read(), self._read_tensor)
        except DAMAGE:
            self.was_damaged = True
        # A write that was cut short may be what filled the disk.
        self._keep_only([] if value is None else list(self._stored.values()))
        return value

    def write(self, value: Any) -> None:
        if not self.folder:
            return
        used = []

        def describe(tensor: Tensor) -> Any:
            aliases = (
                stored for each, stored in self._stored.items() if each.array is tensor.array
            )
            used.append(next(aliases, None) or self._write_tensor(tensor))
            self._stored[tensor] = used[-1]
            return used[-1]

        (self.folder / RECORD).write(records.dumps(value, describe))
        self._keep_only(used)

    def _keep_only(self, tensors: list[Any]) -> None:
        assert self.folder
        names = {RECORD, *(stored["name"] for stored in tensors if stored != SOURCE)}
        for entry in self.folder.children():
            if entry.name not in names:
                entry.remove()

    def _write_tensor(self, tensor: Tensor) -> dict[str, Any]:
        assert self.folder
        folder = self.folder / uuid.uuid4().hex
        chunks, counts = self.engine.grid.chunks, self.engine.grid.counts
        numbers = PerTile(range(len(places_of(chunks))), counts)
        writes = self.engine.reduce(_write_tile, tensor, folder, numbers, by=operator.add)
        dtypes, sums = zip(*self.engine.compute(writes)[0], strict=True)
        return {"name": folder.name, "dtype": dtypes[0], "chunks": chunks, "crc32": sums}

    def _read_tensor(self, stored: Any) -> Tensor:
        if stored == SOURCE:
            return self.source()
        assert self.folder
        folder, old, tiles = self.folder / stored["name"], stored["chunks"], []
        shapes = [shape_of(place) for place in places_of(old)]
        for place in places_of(self.engine.grid.chunks):
            parts = [(m, shapes[m], stored["crc32"][m], *cut) for m, *cut in overlaps(old, place)]
            tiles.append((folder, stored["dtype"], shape_of(place), parts))
        tensor = self.engine.build(_read_tile, tiles, self.engine.grid.counts)
        self.engine.compute(keep=[tensor])
        self._stored[tensor] = stored
        return tensor


def _write_tile(tile: np.ndarray, folder: Location, number: int) -> list[tuple[str, int]]:
    content = np.ascontiguousarray(tile).reshape(-1).view(np.uint8).data
    (folder / str(number)).write(content)
    return [(tile.dtype.str, zlib.crc32(content))]


def _read_tile(folder: Location, dtype: str, shape: Any, parts: list[Any]) -> np.ndarray:
    tile = np.empty(shape, np.dtype(dtype).newbyteorder("="))
    for number, old_shape, crc, in_old, in_new in parts:
        if zlib.crc32(content := (folder / str(number)).read()) != crc:
            raise ValueError(f"the tile {folder / str(number)} has changed")
        tile[in_new] = np.frombuffer(content, dtype).reshape(old_shape)[in_old]
    return tile
