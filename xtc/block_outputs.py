"""The arrays that blocks fill in for a variable, and the labelled result that they make.

For a Zarr output, blocks write the very chunks that the output will have.
"""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xtc.engine.block_store import Field, StoredArray
from xtc.engine.checkpoints import Journal
from xtc.engine.graph import chunk_shape
from xtc.engine.grid import Chunks, regular_chunks
from xtc.engine.layout import Layout
from xtc.engine.tile_array import TileArray
from xtc.io import zarr_stores
from xtc.io.output import Output
from xtc.kernels.unfolded import Shape
from xtc.labels import result
from xtc.labels.finishing import Finisher
from xtc.labels.gaps import companion_name, mask_name
from xtc.labels.report import Report
from xtc.labels.variable import GappyVariable

Assembled = tuple[xr.DataArray, dict[str, xr.Variable]]


@dataclass(frozen=True)
class BlockOutputs:
    variable: GappyVariable
    finisher: Finisher
    report: Report  # as it stands before the work
    output: Output | None

    @property
    def _is_zarr(self) -> bool:
        return bool(self.output and not self.output.writer)

    @property
    def _dtypes(self) -> dict[str, np.dtype]:
        return self.finisher.dtypes | ({"observed": np.dtype(bool)} if self.output else {})

    def fields(self, journal: Journal, layout: Layout) -> dict[str, Field]:
        fields = {role: Field(layout.shape, layout.core, t) for role, t in self._dtypes.items()}
        if self.output and self._is_zarr:
            # Remembered, so that a run on other chunks can go on from the same blocks.
            chunks = journal.at(layout.core).remember(lambda: self._chunks_within(layout))
            for role, variable in self._by_role(self._without_data(self.report)).items():
                metadata, encode = zarr_stores.block_format(
                    variable, chunks, self.output.zarr_format
                )
                fields[role] = replace(fields[role], metadata=metadata, encode=encode)
        return fields

    def assemble(self, arrays: Mapping[str, Any], report: Report) -> Assembled:
        if not self._is_zarr:
            arrays = {role: self._like_the_input(array) for role, array in arrays.items()}
            return result.assemble(self.variable, arrays, report, self.finisher)
        assembled = self._without_data(report)
        for role, variable in self._by_role(assembled).items():
            stored = zarr_stores.Stored(arrays[role].place, arrays[role].chunks)
            variable.encoding[zarr_stores.STORED] = stored
        return assembled

    def _chunks_within(self, layout: Layout) -> Shape:
        """The input's own chunks if none lies across two blocks, and else the blocks'."""
        values = self.variable.values
        if not isinstance(values, da.Array):
            return layout.core
        fits = all(layout.core[axis] % values.chunksize[axis] == 0 for axis in layout.cut_axes)
        return chunk_shape(values) if fits else layout.core

    def _without_data(self, report: Report) -> Assembled:
        shape, never = self.variable.array.shape, dask.delayed(_never_read)()
        arrays = {
            role: da.from_delayed(never, shape, dtype, name=f"xtc-{uuid.uuid4().hex}")
            for role, dtype in self._dtypes.items()
        }
        return result.assemble(self.variable, arrays, report, self.finisher)

    def _by_role(self, assembled: Assembled) -> dict[str, xr.Variable]:
        (array, companions), name = assembled, self.variable.array.name
        found = {"filled": array.variable, "observed": array.coords.variables[mask_name(name)]}
        return found | {r: companions[companion_name(name, r)] for r in self.finisher.companions}

    def _like_the_input(self, array: Any) -> Any:
        values = self.variable.values
        if isinstance(array, StoredArray):  # which a writer streams, block by block
            return _lazy(array, regular_chunks(array.shape, array.chunks))
        if isinstance(array, da.Array) or not isinstance(values, da.Array):
            return array
        if isinstance(array, np.ndarray):  # wrapped, since Dask would copy it
            array = TileArray([array], tuple((n,) for n in array.shape), array.dtype)
        return array.lazy(values.chunks)


def _lazy(array: StoredArray, chunks: Chunks) -> da.Array:
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, f"xtc-blocks-{uuid.uuid4().hex}", fancy=False, meta=meta)


def _never_read() -> NoReturn:
    raise RuntimeError("this array stands for chunks that are already written")
