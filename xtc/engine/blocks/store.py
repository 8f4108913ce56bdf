"""Finished blocks on disk or on an object store, which are their own checkpoint.

The folder holds a Zarr array for each output, whose chunks lie within the blocks' cores. For each
block `records/` has a checksum of its part of them, written last, and `rims/` has its rim for as
long as a neighbour needs it.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from xtc.engine import records
from xtc.engine.blocks.layout import Index, Rim, regular_chunks
from xtc.engine.checkpoints import DAMAGE, Journal
from xtc.engine.grid import Chunks, Region
from xtc.errors import DamagedCheckpoint
from xtc.kernels.unfolded import Shape
from xtc.system.location import Location


@dataclass(frozen=True)
class Field:
    """An array that blocks fill in. It may be coarser than the tensor, or have axes in front."""

    shape: Shape
    core: Shape  # each block's part
    dtype: np.dtype
    stored_chunk: Shape | None = None  # which divides the core, and is the core if left out
    is_coarse: bool = False  # means have noisy last digits, which compress only when shuffled
    # To store it as an output will: the files of an empty Zarr array, and what encodes its values.
    metadata: Mapping[str, bytes] | None = None
    encode: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def chunks(self) -> Chunks:
        return regular_chunks(self.shape, self.core)

    def region(self, block: Index) -> Region:
        sizes = zip(
            (0,) * (len(self.shape) - len(block)) + block, self.core, self.shape, strict=True
        )
        return tuple(slice(i * n, min((i + 1) * n, size)) for i, n, size in sizes)

    def files(self) -> Mapping[str, bytes]:
        if self.metadata:
            return self.metadata
        files: dict[str, Any] = {}
        chunk = self.stored_chunk or self.core
        codec: Any = BloscCodec(shuffle="shuffle") if self.is_coarse else "auto"
        zarr.create_array(
            files, shape=self.shape, chunks=chunk, dtype=self.dtype, compressors=codec
        )
        return {name: content.to_bytes() for name, content in files.items()}


class StoredArray:
    """A Zarr array that knows where it lies."""

    def __init__(self, place: Location):
        # With every chunk stored, one that is missing is damage and not an empty region.
        opened = zarr.open_array(place.for_zarr(), mode="r+")
        self.place, self._array = place, opened.with_config({"write_empty_chunks": True})
        self.shape, self.ndim, self.chunks = opened.shape, opened.ndim, opened.chunks
        self.dtype = np.dtype(opened.dtype.name)  # Zarr names a byte order, which NetCDF warns of

    def __getitem__(self, region: Any) -> np.ndarray:
        return np.asarray(self._array[region], self.dtype).view(self.dtype)

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        self._array[region] = values


class BlockStore:
    def __init__(self, journal: Journal, fields: Mapping[str, Field]):
        """Makes the empty arrays, unless an earlier run has."""
        files = {name: field.files() for name, field in fields.items()}
        described = {name: {k: v.decode() for k, v in each.items()} for name, each in files.items()}
        folder = journal.at(described).folder
        assert folder
        self.folder, self.fields, self.arrays = folder, fields, dict[str, StoredArray]()
        for name in fields:
            for file, content in files[name].items():
                (folder / name / file).write(content)
            self.arrays[name] = StoredArray(folder / name)

    def read(self, block: Index) -> tuple[Any] | None:
        """The block's summary, if it is finished and its chunks are as they were written."""
        try:
            summary, checksums = records.loads(self._file("records", block).read())
            for name, array in self.arrays.items():
                if _checksum(array[self.fields[name].region(block)]) != checksums[name]:
                    return None
        except (*DAMAGE, RuntimeError):  # the last is what a codec raises
            return None
        return (summary,)

    def write(self, block: Index, arrays: Mapping[str, np.ndarray], summary: Any, rim: Rim) -> None:
        checksums = {}
        for name, array in self.arrays.items():
            field = self.fields[name]
            stored = field.encode(arrays[name]).astype(array.dtype, copy=False)
            array[field.region(block)] = stored
            checksums[name] = _checksum(stored)
        if rim:
            self._file("rims", block).write(records.dumps(rim))
        self._file("records", block).write(records.dumps((summary, checksums)))

    def rim(self, block: Index) -> Rim:
        try:
            return records.loads(self._file("rims", block).read())
        except DAMAGE as error:
            raise DamagedCheckpoint(
                f"the finished blocks in {self.folder} are damaged. Delete that folder."
            ) from error

    def forget_rims(self, blocks: Iterable[Index]) -> None:
        for block in blocks:
            with suppress(FileNotFoundError):
                self.folder.fs.rm_file(self._file("rims", block).path)

    def _file(self, kind: str, block: Index) -> Location:
        return self.folder / kind / ".".join(map(str, block))


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
