"""The same Dask graphs on a distributed Client, which places, moves and spills the tiles."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from distributed import Client, as_completed, futures_of

from xtc.engine.grid import Grid
from xtc.engine.on_dask import DaskBackend
from xtc.engine.tensors import Deferred, Tiled
from xtc.errors import WorkersChanged


class ClusterBackend(DaskBackend):
    name = "distributed"

    def __init__(self, grid: Grid, dtype: np.dtype, client: Client):
        super().__init__(grid, dtype, client.get)
        self.client = client

    def compute(self, results: Sequence[Deferred], pending: Sequence[Tiled]) -> list[Any]:
        self._submit(pending)
        values = self.client.gather([futures_of(result.array)[0] for result in results])
        futures = futures_of([each.array for each in pending])
        for future in as_completed(futures, loop=self.client.loop):
            if future.status != "finished":
                future.result()
        return values

    def rootless(self) -> Deferred:
        """Dask cannot compute scattered data again, so it keeps no history of what follows it."""
        try:
            [future] = self.client.scatter([0], hash=False)
        except OSError as error:  # a worker died, and a checkpoint that it read may be gone
            raise WorkersChanged from error
        name, counts = f"xtc_root-{future.key}", (1,) * len(self.grid.shape)
        graph = {(name, *(0 for _ in counts)): future}
        return Deferred(da.Array(graph, name, tuple(zip(counts)), meta=self._meta), counts)
