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
from xtc.engine.out_of_core import OutOfCoreExecutor
from xtc.engine.planner import Plan
from xtc.engine.scratch import Scratch
from xtc.engine.tasks import Executor
from xtc.errors import XtcError

# Below this, handing a task to another thread costs more than running it.
CELLS_WORTH_A_THREAD = 2**15


def cores() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def active_client(array: da.Array) -> Any:
    """The distributed Client that would compute the array, if any."""
    client = getattr(get_scheduler(collections=[array]), "__self__", None)
    return client if hasattr(client, "scatter") else None


@contextmanager
def open_engine(
    array: Any, threads: int | None = None, chunks: Chunks | None = None, plan: Plan | None = None
) -> Iterator[Engine]:
    """On scratch if the plan says so, and otherwise in memory or on Dask, like the array."""
    threads = threads or cores()
    if plan and plan.scratch_disk:
        # A map of two classes has one code, and the plan leaves out that axis of length 1.
        chunks = ((1,),) * (array.ndim - len(plan.tiles)) + plan.tiles
        if array.shape[0] != sum(chunks[0]):  # fewer classes were seen than declared
            chunks = (array.shape[0],), *chunks[1:]
        opened = _on_scratch(array, plan)
    elif not isinstance(array, da.Array):
        opened = _in_memory(max(1, min(threads, array.size // CELLS_WORTH_A_THREAD)))
    else:
        opened = _on_dask(array, threads)
    with opened as executor, blas.single_threaded():
        pieces = executor.lanes
        if isinstance(array, da.Array):  # several pieces, so that no task gathers the tensor
            pieces = max(2, min(pieces, array.size // CELLS_WORTH_A_THREAD))
        yield Engine(executor, Grid(chunks or plan_chunks(array.shape, pieces)), array.dtype)


@contextmanager
def _in_memory(lanes: int) -> Iterator[Executor]:
    with ThreadPoolExecutor(lanes, "xtc") as pool:
        yield InMemoryExecutor(pool, lanes)


@contextmanager
def _on_scratch(array: da.Array, plan: Plan) -> Iterator[Executor]:
    try:
        with ThreadPoolExecutor(plan.threads, "xtc") as pool:
            scratch = Scratch(plan.cache, plan.scratch)
            yield OutOfCoreExecutor(pool, plan.threads, scratch, array.chunks)
    except OSError as error:
        raise XtcError(
            f"working in {plan.scratch} failed: {error}. Free some space there, or point "
            "scratch= (--scratch) at another disk."
        ) from error


@contextmanager
def _on_dask(array: da.Array, threads: int) -> Iterator[Executor]:
    if not (client := active_client(array)):
        yield DaskExecutor(get_scheduler(collections=[array]), threads)
        return

    from xtc.engine.on_cluster import ClusterExecutor  # distributed is slow to import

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
