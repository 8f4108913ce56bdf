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
from xtc.engine.footprint import Footprint
from xtc.engine.planner import Plan, make_plan
from xtc.errors import XtcError, about, printable
from xtc.io.chunks import coalesced
from xtc.io.output import work_folder
from xtc.kernels.unfolded import Shape
from xtc.labels import alphabet as alphabets
from xtc.labels.covariates import offered
from xtc.labels.dates import calendar_axes, time_axes
from xtc.labels.facts import MOST_PLAIN_PLACES
from xtc.labels.geography import periodic_axes
from xtc.labels.order import steps_along
from xtc.labels.report import qualified
from xtc.labels.variable import check_kind
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import in_memory_footprint
from xtc.methods.composite import Auto, Blocked, InOwnUnits
from xtc.methods.preparation import prepared
from xtc.methods.preparation.shapes import Wrap
from xtc.methods.spectral import Spectral
from xtc.pipeline.containers import InGroups, Selected
from xtc.pipeline.options import Options
from xtc.system.cluster import active_client
from xtc.system.location import local_path
from xtc.system.machines import Machines, cores, this_machine, workers_of
from xtc.tuning.blending import MOST_MEMBERS
from xtc.tuning.classes import MOST_DIMENSIONS

BLOCK_CELLS = 2**19  # for an array in memory that has to be worked through in parts
SAMPLE_BYTES = 120_000_000  # for the search or an interval's hold-out


class Plans(dict[Hashable, Plan]):
    """A Dataset's plans, by variable."""

    def __repr__(self) -> str:
        return "\n".join(f"{printable(name)}\n{plan!r}" for name, plan in self.items())


def with_wrapping(selected: Selected) -> Selected:
    """A named model learns of periodic dims: "spectral" from the labels, "adaptive" if told."""
    array, options = selected.array, selected.options
    is_told = isinstance(options.method, Adaptive) and options.periodic
    axes = periodic_axes(array, options.periodic)
    if not (axes and (is_told or isinstance(options.method, Spectral))):
        return selected
    method = prepared([Wrap(tuple(str(array.dims[axis]) for axis in axes))], options.method)
    return replace(selected, options=replace(options, method=method))


def plan_all(variables: Sequence[Selected]) -> list[Plan]:
    """A plan for each, within what the earlier ones' results leave of the budget."""
    plans, held = [], 0
    for each in variables:
        with about(each.array.name):
            plans.append(plan_for(each.array, each.options, held, len(each.covariates)))
        held += plans[-1].result_bytes * bool(each.array.chunks)
    return plans


def plans_by_name(data: InGroups, options: Options) -> Plans:
    """Reads no data, and so looks up no named mask."""
    keys = data.names(options)
    variables = [
        Selected((path, name), array, options, False, covariates=offered(group, array, options))
        for path, name in keys
        for group in [data.groups[path]]
        for array in [group[name]]
    ]
    return Plans(
        zip(
            (qualified(*key) for key in keys),
            plan_all(list(map(with_wrapping, variables))),
            strict=True,
        )
    )


def plan_for(array: xr.DataArray, options: Options, held: int = 0, covariates: int = 0) -> Plan:
    """In blocks if the method and the budget allow it. `held` bytes are already taken."""
    check_kind(array)
    if isinstance(options.method, InOwnUnits):
        options = replace(options, method=options.method.method)
    machines, method = _machines(array, options), options.method
    if times := calendar_axes(array):
        # The map of land and its counts, or else its coasts compressed.
        places = array.size // math.prod(array.shape[axis] for axis in times)
        held += 3 * places if places <= MOST_PLAIN_PLACES else places // 64
    settings = array, options, machines, held, covariates
    is_auto, is_small = isinstance(method, Auto), array.size <= layouts.WHOLE_CELLS
    if isinstance(method, Blocked):
        return _plan_blocks(*settings)
    may_gather = method.prefers_memory and is_small and not (is_auto and options.is_fast)
    if may_gather and (plan := _plan_gathered(*settings)):
        return replace(plan, why_whole="it is small" if is_auto else None)
    if method.needs_memory:
        return _plan_blocks(*settings)
    if not is_auto:
        return _plan_whole(array, options, machines, held)
    whole = None
    with suppress(XtcError):
        whole = _plan_whole(array, options, machines, held)
    try:
        return replace(_plan_blocks(*settings), whole=whole)
    except XtcError:
        if not whole:
            raise
    return replace(whole, why_whole="the memory budget does not hold one block")


def _in_memory_need(shape: Shape, options: Options, covariates: int) -> Footprint:
    if not isinstance(options.method, Auto):
        return options.method.footprint(shape, 4)
    return in_memory_footprint(shape, 0 if options.is_fast else covariates)


def _plan_gathered(
    array: xr.DataArray, options: Options, machines: Machines, held: int, covariates: int
) -> Plan | None:
    """With the most threads that each have room for a fit. None if not even one has."""
    codes = _codes(array, options)
    need = _in_memory_need((codes, *array.shape) if codes > 1 else array.shape, options, covariates)
    budget = machines.budget(options.memory)
    lane = int(need.tensors * 4 * math.prod(need.shape)) + need.fixed
    if (isinstance(options.method, Auto) or options.level) and not machines.addresses:
        held += codes * min(SAMPLE_BYTES, 300 * array.size)
    if (threads := min((budget - held) // machines.count // lane, machines.threads)) < 1:
        return None
    stored = 4 * MOST_MEMBERS * math.prod(need.shape) * (options.store is not None)
    sizes = held + threads * lane, 0, stored, threads, 0
    return Plan(budget, *sizes, need, machines, machines.threads, is_gathered=True)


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
    if options.method.name == "auto" or options.level:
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


def _plan_blocks(
    array: xr.DataArray, options: Options, machines: Machines, held: int, covariates: int
) -> BlockPlan:
    method, codes = options.method, _codes(array, options)
    ordered = tuple(steps_along(array, dim) is not None for dim in array.dims)
    geometry = Geometry(tuple(map(str, array.dims)), array.shape, ordered, time_axes(array), codes)
    if isinstance(method, Blocked):
        layout, factor = layouts.of_choice(method, geometry)
    else:
        layout, factor = layouts.suited(geometry, options.is_fast)
    window = (codes, *layout.window_shape) if codes > 1 else layout.window_shape
    if (isinstance(method, Auto) or options.level) and not machines.addresses:
        held += sample_bytes(array.size, codes, options.is_fast)
    itemsize = array.dtype.itemsize
    result = max(itemsize, 4 * (not options.snap)) + 2 * max(itemsize, 4) * bool(options.interval)
    result += 12 * bool(options.samples)  # what they are drawn from
    chunk = coalesced(array.data).chunksize if array.chunks else None
    need = _in_memory_need(window, options, covariates)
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
