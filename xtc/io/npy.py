"""NumPy's .npy, read and written block by block."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtc.io import chunks
from xtc.io.chunks import block_sizes, computed_blocks
from xtc.io.formats import Groups, Reading, Request, Source, Writer


class _File:
    """Maps the file anew for each read, so that what was read does not stay in memory."""

    def __init__(self, path: Path):
        self.path, mapped = path, np.load(path, mmap_mode="r")
        self.shape, self.ndim, self.dtype = (
            mapped.shape,
            mapped.ndim,
            mapped.dtype.newbyteorder("="),
        )

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[index], self.dtype, order="C")


def read(path: Path, reading: Reading) -> Source:
    file = _File(path)
    is_small = path.stat().st_size <= chunks.SMALL_BYTES
    data = file[...] if is_small else da.from_array(file, block_sizes(file), name=False)
    return Source({"": xr.DataArray(data, name="array").to_dataset()}, "npy")


def writer(source: Source, request: Request) -> Writer:
    group, before = request.only_array(source)

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name]
        np.lib.format.open_memmap(path, "w+", array.dtype, array.shape)
        with path.open("r+b") as file:  # a full disk under a memory map is a crash, not an error
            file.seek(path.stat().st_size - array.nbytes)
            for start in range(0, array.nbytes, 2**23):
                file.write(bytes(min(2**23, array.nbytes - start)))
        for place, block in computed_blocks(array.data):
            np.load(path, mmap_mode="r+")[place] = block

    return write
