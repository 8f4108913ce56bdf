"""What there is to run on: this machine, or the workers of the active Client."""

import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import psutil
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from xtc.engine.limits import memory_limit
from xtc.errors import XtcError

SHARE_OF_MEMORY = 0.7  # a Dask worker pauses at 0.8 of its limit
PATIENCE = 60  # seconds, for a first worker


@dataclass(frozen=True)
class Machines:
    """Figures are for each machine, and those of the least of them."""

    memory: int  # that a run may take unless it is given a budget
    threads: int
    scratch: Path
    free_disk: int
    addresses: tuple[str, ...] = ()  # of the workers

    @property
    def count(self) -> int:
        return len(self.addresses) or 1


def cores() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def active_client(array: Any) -> Any:
    """The distributed Client that would compute the array, if any."""
    if not isinstance(array, da.Array):
        return None
    client = getattr(get_scheduler(collections=[array]), "__self__", None)
    return client if hasattr(client, "scatter") else None


def this_machine(scratch: Path | None) -> Machines:
    scratch = scratch or Path(tempfile.gettempdir())
    if not _is_writable(scratch):
        raise XtcError(f"scratch={str(scratch)!r} is not a directory you can write to. Give one.")
    memory = int(SHARE_OF_MEMORY * min(memory_limit(), psutil.virtual_memory().available))
    return Machines(memory, cores(), scratch, shutil.disk_usage(scratch).free)


def workers_of(client: Any, scratch: Path | None) -> Machines:
    """Scratch is each worker's own, so no disk need be shared."""
    if not client.nthreads():
        demand = client.submit(int, pure=False)  # an adaptive cluster starts no worker without one
        try:
            demand.result(timeout=PATIENCE)
        except TimeoutError:
            raise XtcError(
                f"the cluster had no worker for {PATIENCE} s. Start some, and if they are queued "
                "call client.wait_for_workers(n) first."
            ) from None
    found = client.run(_this_worker, scratch, on_error="ignore")
    if not found:
        raise XtcError("no worker could be asked for its memory. Install xtc on the workers.")
    if lacking := [address for address, worker in found.items() if not worker]:
        raise XtcError(
            f"scratch={str(scratch)!r} is not a directory that the worker {lacking[0]} can write "
            "to. Give one that every worker has; it need not be shared."
        )
    workers = found.values()
    hosts = {address.split("://")[-1].split(":")[0].split("/")[0] for address in found}
    return Machines(
        min(worker.memory for worker in workers),
        min(worker.threads for worker in workers),
        min(worker.scratch for worker in workers),
        min(worker.free_disk for worker in workers) * len(hosts) // len(found),
        tuple(sorted(found)),
    )


def _this_worker(scratch: Path | None, dask_worker: Any) -> Machines | None:
    folder = scratch or Path(dask_worker.local_directory).parent
    if not _is_writable(folder):
        return None
    threads = dask_worker.state.nthreads
    limit = dask_worker.memory_manager.memory_limit or memory_limit() * threads / CPU_COUNT
    memory = max(SHARE_OF_MEMORY * limit - psutil.Process().memory_info().rss, 0.2 * limit)
    return Machines(int(memory), threads, folder, shutil.disk_usage(folder).free)


def _is_writable(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK)
