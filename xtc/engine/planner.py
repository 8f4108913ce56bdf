"""Fits a run into a memory budget, from shapes alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dask.utils import format_bytes

from xtc.engine import grid
from xtc.engine.footprint import Footprint
from xtc.engine.grid import Chunks, plan_chunks
from xtc.engine.scratch import MAPS_KEPT
from xtc.errors import XtcError
from xtc.kernels.unfolded import Shape
from xtc.system.machines import Machines

# What one thread holds at once, in tiles, in joined pencils, and in the input's blocks.
TILES_HELD, PENCILS_HELD, BLOCKS_HELD = 7 + MAPS_KEPT, 2.5, 6
SMALLEST_TILE = 2**14  # cells
WORKER_TILES = 4  # times as large, since a task costs a cluster about a millisecond
# A cluster takes the tasks that follow so few for input, and would move whole pencils to cut them.
FEW_TASKS, SURELY_JOINED = 4, 512
# For each tile: what a budget must leave for Dask's graph, and what that takes for each sweep of an
# iteration, since a method with more sweeps has more tasks in each too.
LEAST_TILE_BYTES, GRAPH_BYTES = 10_000, 25_000
# Times the state. Dask keeps a sweep's inputs to its end, and in memory the tiles that are freed
# are not all given back to the system.
ON_SCRATCH, IN_MEMORY = 1.25, 1.5
CHECKPOINTS = {0: "none", 1: "the output's own chunks"}  # by the bytes that they take


@dataclass(frozen=True, repr=False)
class Plan:
    """Where a run's state lives and what it needs. Bytes are totals over the workers."""

    budget: int
    peak_memory: int
    scratch_disk: int  # 0 when the state stays in memory
    checkpoint_disk: int  # beside the output; 0 when there are no checkpoints
    threads: int  # of each worker
    cache: int  # of tiles that each worker keeps in memory, when the rest is on scratch
    need: Footprint
    machines: Machines
    readers: int  # threads that may each hold a block of the input
    tile_cells: int | None = None
    why_whole: str | None = None  # for the report, if blocks were a choice
    is_gathered: bool = False  # into one NumPy array, for a method that prefers that

    @property
    def scratch(self) -> Path:
        return self.machines.scratch

    @property
    def workers(self) -> int:
        """0 when the run stays in this process."""
        return len(self.machines.addresses)

    @property
    def passes(self) -> int:
        """Over the state, in each iteration."""
        return self.need.sweeps

    @property
    def tiles(self) -> Chunks:
        return self.tiles_of(self.need.shape)

    @property
    def result_bytes(self) -> int:
        """The memory that the fill of a lazy input keeps, once the run is over."""
        return 0 if self.scratch_disk else 8 * math.prod(self.need.shape)

    def tiles_of(self, shape: Shape) -> Chunks:
        """Only the data settles how many codes a class map needs, and so the final shape."""
        pieces = max(self.threads * self.machines.count, 2 if self.workers else 1)
        tiles = plan_chunks(shape, pieces, self.tile_cells, self.need.longest_joined)
        is_cut_finely = math.prod(map(len, tiles)) > FEW_TASKS
        if self.workers and is_cut_finely and _joined(tiles, SURELY_JOINED):
            pieces = max(pieces, FEW_TASKS + 1)
        return plan_chunks(shape, pieces, self.tile_cells, self.need.longest_joined)

    def __repr__(self) -> str:
        return "\n".join(f"  {label:<14}{text}" for label, text in self._rows().items())

    def _rows(self) -> dict[str, str]:
        largest = "×".join(str(max(sizes)) for sizes in self.tiles)
        on_disk = f"{format_bytes(self.scratch_disk)} in {self.scratch}"
        lanes = f"{self.workers} workers of " * bool(self.workers) + f"{self.threads} threads"
        return {
            "peak memory": f"{format_bytes(self.peak_memory)} of {format_bytes(self.budget)}",
            "scratch disk": on_disk if self.scratch_disk else "none",
            "checkpoints": CHECKPOINTS.get(self.checkpoint_disk)
            or format_bytes(self.checkpoint_disk),
            "tiles": f"{math.prod(map(len, self.tiles)):,} of {largest}, on {lanes}",
            "passes": f"{self.passes} an iteration",
        }


def make_plan(
    need: Footprint, block_cells: int, budget: int | None, machines: Machines, held: int
) -> Plan:
    """In memory if the state fits, or else with the most threads and largest tiles that do.

    `held` bytes are taken throughout, by the client or the workers.
    """
    count, cells = machines.count, math.prod(need.shape)
    budget = machines.budget(budget)
    block_bytes = BLOCKS_HELD * block_cells * need.itemsize
    plan = Plan(budget, 0, 0, 0, machines.threads, 0, need, machines, machines.threads)
    reading = min(machines.threads * count, cells // block_cells) * block_bytes
    least = held + max(count * need.fixed + int(IN_MEMORY * _state(plan)), reading)
    largest = grid.TILE_CELLS * (WORKER_TILES if machines.addresses else 1)
    if least <= budget:
        return replace(plan, peak_memory=least, tile_cells=largest)
    each = (budget - held) // count
    # Blocks are read and written while the cache is empty. A worker reads on all its threads.
    reading = block_bytes * (machines.threads if machines.addresses else 1)
    plan = replace(plan, readers=min(each // block_bytes, machines.threads))
    choices = list(_out_of_core(plan, largest)) if need.can_spill else []
    least = min([least, *(held + count * max(choice.least, reading) for choice in choices)])
    if fitting := [choice for choice in choices if max(choice.least, reading) <= each]:
        # The first that holds its whole graph too, or else the one that comes nearest.
        best = min(fitting, key=lambda choice: max(choice.peak, each))
        _check_disk(machines, disk := int(ON_SCRATCH * _state(best.plan)))
        # The allocator holds on to about as much again as the cache gives up.
        cache = max((each - best.beside - best.working) // 2, best.working // 2)
        return replace(best.plan, peak_memory=budget, scratch_disk=disk, cache=cache)
    raise XtcError(
        f"a memory budget of {budget / 1e6:,.0f} MB is too small. "
        + machines.remedy(least)
        + " Smaller chunks would need less." * (least <= held + count * reading)
    )


@dataclass(frozen=True)
class _Choice:
    """A number of threads and a size of tile, with the bytes that they take on one machine."""

    plan: Plan
    tile_count: int
    working: int

    @property
    def beside(self) -> int:
        """On a cluster, the graph is the scheduler's."""
        need = self.plan.need
        for_a_tile = LEAST_TILE_BYTES if self.plan.workers else GRAPH_BYTES * need.sweeps
        return need.fixed + for_a_tile * self.tile_count

    @property
    def peak(self) -> int:
        """Half as much again is cached, so that a tile is still there when its next task runs."""
        return self.beside + 3 * self.working // 2

    @property
    def least(self) -> int:
        return self.plan.need.fixed + LEAST_TILE_BYTES * self.tile_count + 3 * self.working // 2


def _out_of_core(plan: Plan, largest: int) -> Iterator[_Choice]:
    """The most threads first, and for each number of them the largest tiles first."""
    for threads in range(plan.machines.threads, 0, -1):
        tile_cells = largest
        while tile_cells >= SMALLEST_TILE:
            option = replace(plan, threads=threads, tile_cells=tile_cells)
            tiles = option.tiles
            working = threads * plan.need.itemsize * _cells_held(tiles, plan.need.longest_joined)
            yield _Choice(option, math.prod(map(len, tiles)), working)
            tile_cells //= 2


def _joined(tiles: Chunks, longest_joined: float) -> list[int]:
    """The number of tiles in a pencil, for each axis that has pencils."""
    return [len(sizes) for sizes in tiles if len(sizes) > 1 and sum(sizes) <= longest_joined]


def _state(plan: Plan) -> int:
    """A product over pencils waits for the others, and pencils that span workers are copied."""
    need, products = plan.need, len(_joined(plan.tiles, plan.need.longest_joined))
    tensors = need.tensors + products + (plan.workers > 1 and products > 0)
    return int(tensors * math.prod(need.shape) * need.itemsize)


def _cells_held(tiles: Chunks, longest_joined: float) -> int:
    pencil = max(_joined(tiles, longest_joined), default=1)
    return int(math.prod(map(max, tiles)) * max(TILES_HELD, PENCILS_HELD * pencil))


def _check_disk(machines: Machines, needed: int) -> None:
    if (free := machines.free_disk * machines.count) < needed:
        raise XtcError(
            f"the run needs {format_bytes(needed)} of scratch disk, and {machines.scratch} has "
            f"{format_bytes(free)} free. Point scratch= (--scratch) at a larger disk."
        )
