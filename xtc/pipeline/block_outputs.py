"""The arrays that blocks fill in for a variable, and the labelled result that they make.

For a Zarr output, blocks write the very chunks that the output will have.
"""

import json
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xtc.engine.blocks.graph import chunk_shape
from xtc.engine.blocks.layout import Layout
from xtc.engine.blocks.store import Field
from xtc.engine.checkpoints import Journal
from xtc.engine.tile_array import TileArray, lazily
from xtc.io import zarr_stores
from xtc.io.output import Output
from xtc.kernels.unfolded import Shape
from xtc.labels import result
from xtc.labels.gaps import companion_name, mask_name
from xtc.labels.report import ATTRIBUTE, Report
from xtc.pipeline.containers import Assembled
from xtc.pipeline.describe import Description

FEWEST_CELLS = 2**17  # in a chunk that Zarr reads and writes at its full speed
LATER_KEYS = "units", "left_because", "samples", "calibration", "update"  # of a report


@dataclass(frozen=True)
class BlockOutputs:
    description: Description
    output: Output | None

    @property
    def is_zarr(self) -> bool:
        """Whether blocks can write the output's own chunks, and nothing need be read back."""
        array = self.description.variable.array
        is_plain = not (self.description.order or array.encoding.get("shards"))
        is_plain = is_plain and "actual_range" not in array.attrs
        is_plain = is_plain and not self.description.options.samples
        return bool(self.output and not self.output.writer and is_plain)

    @property
    def _dtypes(self) -> dict[str, np.dtype]:
        return self.description.finisher.dtypes | (
            {"observed": np.dtype(bool)} if self.output else {}
        )

    def fields(self, journal: Journal, layout: Layout) -> dict[str, Field]:
        fields = {role: Field(layout.shape, layout.core, t) for role, t in self._dtypes.items()}
        if not self.output:
            return fields
        # Remembered, so that a run on other chunks can go on from the same blocks.
        chunk = journal.at(layout.core, self.is_zarr).remember(lambda: self._stored_chunk(layout))
        if not self.is_zarr:
            return {role: replace(field, stored_chunk=chunk) for role, field in fields.items()}
        report = self.description.first_report()
        variables = self._by_role(self._without_data(report))
        # The arrays' metadata names their checkpoint, and so must stay as format 1 has it.
        known = {key: each for key, each in report.to_dict().items() if key not in LATER_KEYS}
        variables["filled"].attrs[ATTRIBUTE] = json.dumps(known)
        for role, variable in variables.items():
            metadata, encode = zarr_stores.block_format(variable, chunk, self.output.zarr_format)
            fields[role] = replace(fields[role], metadata=metadata, encode=encode)
        return fields

    def assemble(self, arrays: Mapping[str, Any], report: Report) -> Assembled:
        """For a Zarr output, whose chunks the blocks have written."""
        assembled = self._without_data(report)
        for role, variable in self._by_role(assembled).items():
            stored = zarr_stores.Stored(arrays[role].place, arrays[role].chunks)
            variable.encoding[zarr_stores.STORED] = stored
        return assembled

    def _stored_chunk(self, layout: Layout) -> Shape:
        """The input's own if none lies across two blocks, since each has a writer of its own."""
        if not isinstance(self.description.variable.values, da.Array):
            return layout.core
        given = chunk_shape(self.description.variable.values)
        if all(layout.core[axis] % given[axis] == 0 for axis in layout.cut_axes):
            return given
        chunk = list(layout.core)
        # Another format's writer reads them back in the input's chunks, which may be single maps.
        for axis in () if self.is_zarr else np.argsort(np.divide(given, chunk)):
            core, others = layout.core[axis], math.prod(chunk) // chunk[axis]
            lengths = range(min(max(given[axis], -(-FEWEST_CELLS // others)), core), core + 1)
            chunk[axis] = next(n for n in lengths if core % n == 0 or axis not in layout.cut_axes)
        return tuple(chunk)

    def _without_data(self, report: Report) -> Assembled:
        shape, never = self.description.variable.array.shape, dask.delayed(_never_read)()
        arrays = {
            role: da.from_delayed(never, shape, dtype, name=f"xtc-{uuid.uuid4().hex}")
            for role, dtype in self._dtypes.items()
        }
        return result.assemble(self.description.variable, arrays, report, self.description.finisher)

    def _by_role(self, assembled: Assembled) -> dict[str, xr.Variable]:
        (array, companions), name = assembled, self.description.variable.array.name
        found = {"filled": array.variable, "observed": array.coords.variables[mask_name(name)]}
        return found | {
            r: companions[companion_name(name, r)] for r in self.description.finisher.companions
        }

    def like_the_input(self, array: Any) -> Any:
        values = self.description.variable.values
        if not isinstance(values, da.Array):
            return array[...]
        if isinstance(array, np.ndarray):  # wrapped, since Dask would copy it
            array = TileArray([array], tuple((n,) for n in array.shape), array.dtype)
        return array if isinstance(array, da.Array) else lazily(array, values.chunks)


def _never_read() -> NoReturn:
    raise RuntimeError("this array stands for chunks that are already written")
