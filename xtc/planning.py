"""A variable's plan, from its labels and the options. No data is read."""

import math
import os
import tempfile
from collections.abc import Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import psutil
import xarray as xr

from xtc.engine.planner import Plan, make_plan
from xtc.engine.session import active_client, cores
from xtc.errors import XtcError
from xtc.io.sources import local_path
from xtc.labels import alphabet as alphabets
from xtc.labels.variable import check_kind
from xtc.methods.dalrtc import DaLRTC
from xtc.options import Options
from xtc.selection.classes import MOST_DIMENSIONS

SHARE_OF_MEMORY = 0.7
BLOCK_CELLS = 2**19  # for an array in memory that has to be worked through in parts
SAMPLE_BYTES = 120_000_000  # for the search or an interval's hold-out


class Plans(dict[Hashable, Plan]):
    """A Dataset's plans, by variable."""

    def __repr__(self) -> str:
        return "\n".join(f"{name}\n{plan!r}" for name, plan in self.items())


def plan_for(array: xr.DataArray, options: Options, held: int = 0) -> Plan | None:
    """None on a cluster, whose workers manage their own memory. `held` bytes are already taken."""
    check_kind(array)
    if array.chunks and active_client(array.data):
        if options.memory:
            raise XtcError("memory= does not apply on a cluster. Set the workers' memory_limit.")
        return None
    codes, alphabet = 1, alphabets.declared(options.alphabet, array.attrs)
    if alphabet and not alphabet.ordered and not isinstance(options.method, DaLRTC):
        codes = min(max(alphabet._symbols.size - 1, 1), MOST_DIMENSIONS)
    need = options.method._footprint((codes, *array.shape) if codes > 1 else array.shape)
    if options.method.name == "auto" or options.interval:
        need = replace(need, fixed=need.fixed + codes * min(SAMPLE_BYTES, 300 * array.size))
    need = replace(need, fixed=need.fixed + held)
    block = math.prod(map(max, array.chunks)) if array.chunks else min(BLOCK_CELLS, array.size)
    block *= max(codes, array.dtype.itemsize // 4)
    budget = options.memory or int(SHARE_OF_MEMORY * _machine_memory())
    return make_plan(need, block, budget, cores(), _scratch_folder(options))


def shown(plan: Plan | None) -> Plan:
    if not plan:
        raise XtcError("Plans are for one machine. On a cluster, the workers manage the memory.")
    return plan


def within(plans: Iterable[Plan | None]) -> AbstractContextManager[object]:
    """Holds Dask's own reading and writing to the threads that the plans allow."""
    threads = min((plan.threads for plan in plans if plan), default=cores())
    return dask.config.set(num_workers=threads) if threads < cores() else nullcontext()


def in_blocks(array: xr.DataArray, plan: Plan | None) -> xr.DataArray:
    """An array whose state goes to scratch is read block by block, even from memory."""
    if array.chunks or not (plan and plan.scratch_disk):
        return array
    blocks = da.core.normalize_chunks("auto", array.shape, BLOCK_CELLS, "u1")
    return array.chunk(dict(zip(array.dims, blocks, strict=True)))


def _machine_memory() -> int:
    from distributed.system import MEMORY_LIMIT  # knows of containers; slow to import

    return min(MEMORY_LIMIT, psutil.virtual_memory().available)


def _scratch_folder(options: Options) -> Path:
    """Beside the output if there is one, since the temporary directory may itself be memory."""
    if options.scratch is None:
        store = local_path(options.store)
        nearby = (parent for parent in store.parents if parent.exists()) if store else iter(())
        return next(nearby, Path(tempfile.gettempdir()))
    folder = local_path(options.scratch)
    if not (folder and folder.is_dir() and os.access(folder, os.W_OK)):
        raise XtcError(
            f"scratch={options.scratch!r} is not a directory you can write to. Give one."
        )
    return folder
