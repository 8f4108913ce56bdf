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

    def scatter(self, value: Any) -> Deferred:
        try:
            [future] = self.client.scatter([value], hash=False)
        except OSError as error:  # its worker has died
            raise WorkersChanged from error
        name, counts = f"xtc_scattered-{future.key}", (1,) * len(self.grid.shape)
        graph = {(name, *(0 for _ in counts)): future}
        return Deferred(da.Array(graph, name, tuple(zip(counts)), meta=self._meta), counts)
