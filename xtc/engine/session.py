"""Picks the backend for an array, and sets the process up for the length of a fit."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.array as da

from xtc.engine.grid import Chunks, Grid, plan_chunks
from xtc.engine.on_dask import DaskBackend
from xtc.engine.on_numpy import NumpyBackend
from xtc.engine.on_threads import ScratchBackend, ThreadedBackend
from xtc.engine.operations import Engine
from xtc.engine.planner import Plan
from xtc.engine.scratch import Scratch
from xtc.engine.tensors import Backend
from xtc.system import process
from xtc.system.cluster import active_client
from xtc.system.machines import cores

CELLS_WORTH_A_TILE = 2**18  # below this, the threads take a mode each
CELLS_WORTH_A_THREAD = 2**15  # below this, handing a call to a thread costs more than making it
# From here Dask's fusing of operations saves more time and memory than its graphs cost.
CELLS_WORTH_A_GRAPH = 2**23


@contextmanager
def open_engine(
    array: Any, threads: int | None = None, chunks: Chunks | None = None, plan: Plan | None = None
) -> Iterator[Engine]:
    """On workers or scratch if the plan says so, and else in memory or on Dask, like the array.

    Several tiles that the caller has cut always get a graph, which frees each as soon as it can.
    """
    is_lazy, is_cut = isinstance(array, da.Array), bool(chunks and max(map(len, chunks)) > 1)
    is_small = not is_cut and bool(chunks or array.size < CELLS_WORTH_A_GRAPH)
    lanes = max(min(threads or cores(), array.size // CELLS_WORTH_A_THREAD), 1)
    # A Dask array is cut in two at least, so that no task gathers it.
    pieces = max(min(lanes, array.size // CELLS_WORTH_A_TILE), 1 + is_lazy)
    if plan and (plan.workers or plan.scratch_disk):
        lanes, chunks = plan.threads, chunks or plan.tiles_of(array.shape)
    grid = Grid(chunks or plan_chunks(array.shape, pieces))
    backend: Backend
    with process.tuned(), ThreadPoolExecutor(lanes, "xtc") as pool:
        if plan and plan.workers:
            from xtc.engine.on_cluster import ClusterBackend  # distributed is slow to import

            backend = ClusterBackend(grid, array.dtype, active_client(array))
        elif plan and plan.scratch_disk:
            scratch = Scratch(plan.cache, plan.scratch, lanes)
            backend = ScratchBackend(grid, array.dtype, pool, scratch, array.chunks)
        elif is_lazy:
            backend = DaskBackend(grid, array.dtype)
        elif is_small:
            backend = NumpyBackend(grid, pool, lanes)
        else:
            backend = ThreadedBackend(grid, array.dtype, pool)
        yield Engine(backend, grid, array.dtype)
