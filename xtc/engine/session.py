"""Picks the executor for an array, and sets the machine up for the length of a run."""

from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.array as da
from dask.base import get_scheduler

from xtc.engine import process
from xtc.engine.grid import Chunks, Grid, plan_chunks
from xtc.engine.in_memory import InMemoryExecutor
from xtc.engine.machines import active_client, cores
from xtc.engine.on_dask import DaskExecutor
from xtc.engine.operations import Engine
from xtc.engine.out_of_core import OutOfCoreExecutor
from xtc.engine.planner import Plan
from xtc.engine.scratch import Scratch
from xtc.engine.tasks import Executor
from xtc.errors import XtcError

# Below this, handing a task to another thread costs more than running it.
CELLS_WORTH_A_THREAD = 2**15


@contextmanager
def open_engine(
    array: Any, threads: int | None = None, chunks: Chunks | None = None, plan: Plan | None = None
) -> Iterator[Engine]:
    """On workers or scratch if the plan says so, and else in memory or on Dask, like the array."""
    executor: Executor
    with ExitStack() as stack:
        stack.enter_context(process.tuned())
        if plan and plan.machines.addresses:
            chunks = chunks or plan.tiles_of(array.shape)
            executor = stack.enter_context(_on_cluster(array, plan, chunks))
        elif plan and plan.scratch_disk:
            chunks = chunks or plan.tiles_of(array.shape)
            pool = stack.enter_context(ThreadPoolExecutor(plan.threads, "xtc"))
            scratch = Scratch(plan.cache, plan.scratch, plan.threads)
            executor = OutOfCoreExecutor(pool, plan.threads, scratch, array.chunks)
        else:
            lanes = max(1, min(threads or cores(), array.size // CELLS_WORTH_A_THREAD))
            if isinstance(array, da.Array):
                lanes = max(lanes, 2)  # so that no task gathers the tensor
                executor = DaskExecutor(get_scheduler(collections=[array]))
            else:
                pool = stack.enter_context(ThreadPoolExecutor(lanes, "xtc"))
                executor = InMemoryExecutor(pool, lanes)
            chunks = chunks or plan_chunks(array.shape, lanes)
        yield Engine(executor, Grid(chunks), array.dtype)


@contextmanager
def _on_cluster(array: da.Array, plan: Plan, chunks: Chunks) -> Iterator[Executor]:
    from xtc.engine.on_cluster import ClusterExecutor  # distributed is slow to import

    executor = ClusterExecutor(active_client(array), plan, chunks, array.chunks)
    try:
        executor.open()
        yield executor
    except BaseException as error:
        executor.abandon()
        if isinstance(error, CancelledError):
            raise XtcError(
                "the cluster cancelled the run, most likely because its scheduler stopped or the "
                "input was lost with a worker. Check the cluster, and run again."
            ) from error
        raise
