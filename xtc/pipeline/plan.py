"""A variable's plan, from its labels and the options. No data is read."""

import math
import shutil
from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import xarray as xr

from xtc.blockwise import layouts
from xtc.blockwise.layouts import Geometry
from xtc.blockwise.trial import sample_bytes
from xtc.engine.blocks.planner import BlockPlan, Demand, plan_blocks
from xtc.engine.planner import Plan, make_plan
from xtc.errors import XtcError, about, printable
from xtc.io.chunks import coalesced
from xtc.io.output import work_folder
from xtc.labels import alphabet as alphabets
from xtc.labels.dates import calendar_axes, time_axes
from xtc.labels.facts import MOST_PLAIN_PLACES
from xtc.labels.order import steps_along
from xtc.labels.report import qualified
from xtc.labels.variable import check_kind
from xtc.methods.composite import Auto, Blocked
from xtc.pipeline.containers import InGroups, Selected
from xtc.pipeline.options import Options
from xtc.system.cluster import active_client
from xtc.system.location import local_path
from xtc.system.machines import Machines, cores, this_machine, workers_of
from xtc.tuning.classes import MOST_DIMENSIONS

BLOCK_CELLS = 2**19  # for an array in memory that has to be worked through in parts
SAMPLE_BYTES = 120_000_000  # for the search or an interval's hold-out


class Plans(dict[Hashable, Plan]):
    """A Dataset's plans, by variable."""

    def __repr__(self) -> str:
        return "\n".join(f"{printable(name)}\n{plan!r}" for name, plan in self.items())


def plan_all(variables: Sequence[Selected]) -> list[Plan]:
    """A plan for each, within what the earlier ones' results leave of the budget."""
    plans, held = [], 0
    for each in variables:
        with about(each.array.name):
            plans.append(plan_for(each.array, each.options, held))
        held += plans[-1].result_bytes * bool(each.array.chunks)
    return plans


def plans_by_name(data: InGroups, options: Options) -> Plans:
    """Reads no data, and so looks up no named mask."""
    keys = data.names(options)
    variables = [Selected(key, data.groups[key[0]][key[1]], options, False) for key in keys]
    return Plans(zip((qualified(*key) for key in keys), plan_all(variables), strict=True))


def plan_for(array: xr.DataArray, options: Options, held: int = 0) -> Plan:
    """In blocks if the method and the budget allow it. `held` bytes are already taken."""
    check_kind(array)
    machines, method = _machines(array, options), options.method
    if times := calendar_axes(
        array
    ):  # the map of land and its counts, or else its coasts compressed
        places = array.size // math.prod(array.shape[axis] for axis in times)
        held += 3 * places if places <= MOST_PLAIN_PLACES else places // 64
    if isinstance(method, Blocked):
        return _plan_blocks(array, options, machines, held)
    if not isinstance(method, Auto):
        return _plan_whole(array, options, machines, held)
    if array.size <= layouts.WHOLE_CELLS and not options.is_fast:
        return replace(_plan_whole(array, options, machines, held), why_whole="it is small")
    whole = None
    with suppress(XtcError):
        whole = _plan_whole(array, options, machines, held)
    try:
        return replace(_plan_blocks(array, options, machines, held), whole=whole)
    except XtcError:
        if not whole:
            raise
    return replace(whole, why_whole="the memory budget does not hold one block")


def _codes(array: xr.DataArray, options: Options) -> int:
    """The length of a class map's vectors, as far as the labels tell."""
    alphabet = alphabets.declared(options.alphabet, array.attrs)
    if not options.method.codes_classes:
        return 1
    if alphabet and not alphabet.ordered:
        return min(max(alphabet.symbols.size - 1, 1), MOST_DIMENSIONS)
    return MOST_DIMENSIONS if not alphabet and alphabets.is_classes(options.alphabet) else 1


def _plan_whole(array: xr.DataArray, options: Options, machines: Machines, held: int) -> Plan:
    codes = _codes(array, options)
    itemsize = 4 if array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2) else 8
    need = options.method.footprint((codes, *array.shape) if codes > 1 else array.shape, itemsize)
    if options.method.name == "auto" or options.interval:
        samples = codes * min(SAMPLE_BYTES, 300 * array.size)
        need = replace(need, fixed=need.fixed + samples * (not machines.addresses))  # the client's
    block = min(BLOCK_CELLS, array.size)
    if array.chunks:
        block = math.prod(coalesced(array.data).chunksize)
    block *= max(codes, array.dtype.itemsize // 4)
    plan = make_plan(need, block, options.memory, machines, held)
    # The last checkpoint stays until the next is whole.
    checkpoints = 2 * need.saved * math.prod(need.shape) * need.itemsize
    if options.store is None or checkpoints > _room_for_checkpoints(options, plan):
        return plan
    return replace(plan, checkpoint_disk=checkpoints)


def _plan_blocks(array: xr.DataArray, options: Options, machines: Machines, held: int) -> BlockPlan:
    method, codes = options.method, _codes(array, options)
    ordered = tuple(steps_along(array, dim) is not None for dim in array.dims)
    geometry = Geometry(tuple(map(str, array.dims)), array.shape, ordered, time_axes(array), codes)
    if isinstance(method, Blocked):
        layout, factor = layouts.of_choice(method, geometry)
    else:
        layout, factor = layouts.suited(geometry, options.is_fast)
    window = (codes, *layout.window_shape) if codes > 1 else layout.window_shape
    if (isinstance(method, Auto) or options.interval) and not machines.addresses:
        held += sample_bytes(array.size, codes, options.is_fast)
    itemsize = array.dtype.itemsize
    result = max(itemsize, 4 * (not options.snap)) + 2 * max(itemsize, 4) * bool(options.interval)
    chunk = coalesced(array.data).chunksize if array.chunks else None
    need = method.footprint(window, 4)
    demand = Demand(layout, factor, need, codes, itemsize, result, chunk, held)
    return plan_blocks(demand, options.memory, machines, options.store is not None)


def within(plans: Iterable[Plan]) -> AbstractContextManager[object]:
    """Holds Dask's own reading and writing to the threads that the plans allow."""
    threads = min((plan.readers for plan in plans if not plan.workers), default=cores())
    return dask.config.set(num_workers=threads) if threads < cores() else nullcontext()


def in_chunks(array: xr.DataArray, plan: Plan) -> xr.DataArray:
    """In chunks of a good size. An array whose state goes to scratch has some, even in memory."""
    if array.chunks:
        masks = {
            name: coordinate.variable.copy(deep=False, data=coalesced(coordinate.data))
            for name, coordinate in array.coords.items()
            if coordinate.chunks
        }
        return array.copy(deep=False, data=coalesced(array.data)).assign_coords(masks)
    if isinstance(plan, BlockPlan) or not plan.scratch_disk:
        return array
    blocks = da.core.normalize_chunks("auto", array.shape, BLOCK_CELLS, "u1")
    return array.chunk(dict(zip(array.dims, blocks, strict=True)))


def _machines(array: xr.DataArray, options: Options) -> Machines:
    scratch = local_path(options.scratch)
    if options.scratch is not None and not scratch:
        raise XtcError(f"scratch={options.scratch!r} is not a local directory. Give one.")
    if array.chunks and (client := active_client(array.data)):
        return workers_of(client, scratch)
    # Beside the output if there is one, since the temporary directory may itself be memory.
    return this_machine(scratch or _beside_the_output(options))


def _beside_the_output(options: Options) -> Path | None:
    store = local_path(options.store)
    return next((parent for parent in store.parents if parent.exists()), None) if store else None


def _room_for_checkpoints(options: Options, plan: Plan) -> float:
    if not (folder := _beside_the_output(options)):
        return math.inf
    work = work_folder(options.store)
    earlier = work.fs.du(work.path) if work.exists() else 0
    is_shared = plan.scratch.exists() and plan.scratch.stat().st_dev == folder.stat().st_dev
    return shutil.disk_usage(folder).free + earlier - plan.scratch_disk * is_shared
