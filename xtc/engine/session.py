"""Picks the executor for an array, and sets the machine up for the length of a run."""

from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from xtc.engine import blas
from xtc.engine.grid import Chunks, Grid, plan_chunks
from xtc.engine.in_memory import InMemoryExecutor
from xtc.engine.on_dask import DaskExecutor
from xtc.engine.operations import Engine
from xtc.engine.tasks import Executor
from xtc.errors import XtcError

# Below this, handing a task to another thread costs more than running it.
CELLS_WORTH_A_THREAD = 2**15


def cores() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


@contextmanager
def open_engine(
    array: Any, threads: int | None = None, chunks: Chunks | None = None
) -> Iterator[Engine]:
    """The in-memory engine for a NumPy array, and the Dask engine for a Dask one."""
    with _open_executor(array, threads or cores()) as executor, blas.single_threaded():
        pieces = executor.lanes
        if isinstance(array, da.Array):  # several pieces, so that no task gathers the tensor
            pieces = max(2, min(pieces, array.size // CELLS_WORTH_A_THREAD))
        yield Engine(executor, Grid(chunks or plan_chunks(array.shape, pieces)), array.dtype)


@contextmanager
def _open_executor(array: Any, threads: int) -> Iterator[Executor]:
    if not isinstance(array, da.Array):
        lanes = max(1, min(threads, array.size // CELLS_WORTH_A_THREAD))
        with ThreadPoolExecutor(lanes, "xtc") as pool:
            yield InMemoryExecutor(pool, lanes)
        return
    get = get_scheduler(collections=[array])
    client = getattr(get, "__self__", None)
    if not hasattr(client, "scatter"):
        yield DaskExecutor(get, threads)
        return

    from xtc.engine.on_cluster import ClusterExecutor  # distributed is slow to import

    assert client
    client.run(blas.limit)
    try:
        yield ClusterExecutor(client)
    except CancelledError as error:
        raise XtcError(
            "the cluster lost part of the tensor, most likely with a worker that died or ran out "
            "of memory. Run again, with more workers or more memory for each."
        ) from error
    finally:
        if client.status == "running":
            client.run(blas.lift, on_error="ignore")
