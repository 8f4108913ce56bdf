"""What there is to run on: this machine, or the workers of the active Client."""

import importlib.util
import math
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT

from xtc.errors import XtcError
from xtc.system.cluster import INSTALL, NO_WORKER, ask_workers, current_worker, patience
from xtc.system.limits import memory_limit

SHARE_OF_MEMORY = 0.7  # a Dask worker pauses at 0.8 of its limit
LOADED = 400_000_000  # bytes of a process that has imported the libraries and compiled the kernels


@dataclass(frozen=True)
class Machines:
    """Figures are for each machine, and those of the least of them."""

    memory: int  # that a run takes unless it is given a budget
    most_memory: int  # whatever its budget
    threads: int
    scratch: Path
    free_disk: int
    addresses: tuple[str, ...] = ()  # of the workers

    @property
    def count(self) -> int:
        return len(self.addresses) or 1

    def budget(self, given: int | None) -> int:
        """Over all the machines."""
        return min(given or self.memory * self.count, self.most_memory * self.count)

    def remedy(self, needed: int) -> str:
        """For a budget that is too small."""
        size = f"{math.ceil(needed / 1e6)}MB"
        if needed <= self.most_memory * self.count:
            return f'memory="{size}" would do.'
        limits = "the workers' memory limits leave" if self.addresses else "this machine has left"
        return f'memory="{size}" would do, which is more than {limits}. Run it with more memory.'


def cores() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def this_machine(scratch: Path | None) -> Machines:
    scratch = scratch or Path(tempfile.gettempdir())
    if not _is_writable(scratch):
        raise XtcError(f"scratch={str(scratch)!r} is not a directory you can write to. Give one.")
    room = _room_on(worker) // worker.state.nthreads if (worker := current_worker()) else _room()
    memory = int(SHARE_OF_MEMORY * min(room, psutil.virtual_memory().available))
    return Machines(memory, room, cores(), scratch, shutil.disk_usage(scratch).free)


def workers_of(client: Any, scratch: Path | None) -> Machines:
    """Raises XtcError if there is no worker, or if any part of the cluster lacks xtc."""
    try:
        client.run_on_scheduler(cores)
    except ImportError as error:
        raise XtcError(f"the scheduler cannot import xtc ({error}). {INSTALL}") from error
    while not (found := ask_workers(client, _this_worker, scratch)):
        # An adaptive cluster starts no worker without a task, and would retire an idle one while
        # it is still importing xtc. This task does the importing, and needs no xtc to be sent.
        held = client.submit(importlib.util.find_spec, __name__, pure=False)
        try:
            held.exception(timeout=patience())
        except TimeoutError:
            raise XtcError(NO_WORKER.format(patience())) from None
    for address, answer in found.items():
        if isinstance(answer, Exception):
            raise XtcError(f"the worker {address} cannot import xtc ({answer}). {INSTALL}")
        if answer is None:
            raise XtcError(
                f"scratch={str(scratch)!r} is not a directory that the worker {address} can write "
                "to. Give one that every worker has; it need not be shared."
            )
    hosts = {address.split("://")[-1].split(":")[0].split("/")[0] for address in found}
    memory, most, threads, folder, disk, _ = map(
        min, zip(*(vars(each).values() for each in found.values()), strict=True)
    )
    share = disk * len(hosts) // len(found)
    return Machines(memory, most, threads, folder, share, tuple(sorted(found)))


def _this_worker(scratch: Path | None, dask_worker: Any) -> Machines | None:
    if scratch and not _is_writable(scratch):
        return None
    folder, threads = Path(dask_worker.local_directory), dask_worker.state.nthreads
    memory = int(SHARE_OF_MEMORY * _room_on(dask_worker))
    return Machines(memory, memory, threads, folder.parent, shutil.disk_usage(folder).free)


def _room_on(worker: Any) -> int:
    """What Dask holds does not count, since it can be spilled."""
    limit = worker.memory_manager.memory_limit or memory_limit() * worker.state.nthreads / CPU_COUNT
    return _room(limit, spillable=worker.state.nbytes)


def _room(limit: float | None = None, spillable: int = 0) -> int:
    limit = min(limit or math.inf, memory_limit())
    taken = max(psutil.Process().memory_info().rss - spillable, LOADED)
    return int(max(limit - taken, limit / 10))


def _is_writable(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK)
