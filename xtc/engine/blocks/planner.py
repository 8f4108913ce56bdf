"""Fits a run in blocks into a memory budget, from shapes alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dask.utils import format_bytes

from xtc.engine.blocks.graph import MOST_CELLS_AT_ONCE
from xtc.engine.blocks.layout import Layout
from xtc.engine.footprint import Footprint
from xtc.engine.grid import Chunks
from xtc.engine.planner import BLOCKS_HELD, Plan
from xtc.errors import XtcError
from xtc.kernels.unfolded import Shape
from xtc.system.machines import Machines

BESIDE_THE_SOLVER = 7  # float32 windows: the data, masks, multigrid and the allocator's slack
# A group is large enough to spare the scheduler, and leaves each thread many to even out the end.
MOST_GROUP_CELLS, GROUPS_FOR_A_THREAD = 2**24, 10
UNFITTED_GROUPS = 2  # for a thread, in a pass that is mostly reading, which small groups repeat
BATCH = range(6, 17)  # groups in a graph on one machine, for each thread: wanted, and at most
WORST_READING = 24  # cells decoded for each one used, before the source is better copied

Keeping = Literal["memory", "scratch", "deferred"]


@dataclass(frozen=True)
class Demand:
    """What a tensor asks of a run in blocks. Sizes are in bytes unless they say cells."""

    layout: Layout
    factor: Shape  # by which the coarse copy is coarser
    window: Footprint  # of one fit
    codes: int
    itemsize: int  # of the input
    result: int  # for each cell, over all the outputs
    source_chunk: Shape | None
    fixed: int  # for samples and the map of land

    @property
    def cells(self) -> int:
        return math.prod(self.layout.shape)

    @property
    def held_cell(self) -> int:
        """A fitted cell, while it waits for its neighbours and is written."""
        return 2 * self.itemsize + 4 * self.codes + 4 + self.result

    @property
    def interim(self) -> int:
        """The coarse copy and its fit, and the rims of one row of blocks if half are gaps."""
        layout = self.layout
        coarse = 2 / math.prod(self.factor) if math.prod(self.factor) > 1 else 0
        rim = sum(halo / core for halo, core in zip(layout.halo, layout.core, strict=True))
        return int(4 * self.codes * self.cells * (coarse + rim / 2 / max(layout.counts)))

    def working(self, window_cells: int | None = None) -> int:
        """One thread's fit."""
        cells = self.codes * window_cells if window_cells else math.prod(self.window.shape)
        return int((self.window.tensors + BESIDE_THE_SOLVER) * 4 * cells + self.window.fixed)

    @property
    def reading(self) -> int:
        """One thread's chunks, as stored and as decoded."""
        if not self.source_chunk:
            return 0
        chunk = math.prod(self.source_chunk)
        near = math.prod(n + c for n, c in zip(self.layout.core, self.source_chunk, strict=True))
        return 2 * self.itemsize * max(chunk, min(near, MOST_CELLS_AT_ONCE // 2, self.cells))


@dataclass(frozen=True, repr=False, kw_only=True)
class BlockPlan(Plan):
    """A plan whose tiles are the cores of independent blocks."""

    demand: Demand
    spare: int  # on each machine, for the groups that wait and for small results
    keeping: Keeping = "memory"  # where a result that has no store stays
    may_copy_source: bool = False
    whole: Plan | None = None  # for data on which blocks would lose, if that can be run

    @property
    def passes(self) -> int:
        return 1

    @property
    def tiles(self) -> Chunks:
        return self.demand.layout.chunks

    @property
    def result_bytes(self) -> int:
        is_held = self.keeping == "memory" and not self.checkpoint_disk
        return self.demand.cells * self.demand.result * is_held

    def holds(self, window_cells: int) -> bool:
        """Whether one thread alone could fit so large a window."""
        demand = self.demand
        return demand.working(window_cells) <= self.spare + self.threads * demand.working()

    def grouping(
        self, layout: Layout, threads: int, cell_bytes: int | None = None
    ) -> tuple[Shape, int]:
        """The blocks in a group along each axis, and the groups in one machine's batch.

        `cell_bytes` is what a cell takes in a pass that fits nothing.
        """
        fewest = (UNFITTED_GROUPS if cell_bytes else GROUPS_FOR_A_THREAD) * threads
        cell_bytes = cell_bytes or self.demand.held_cell
        group, block_cells = [1] * len(layout.shape), math.prod(layout.core)
        most = min(
            MOST_GROUP_CELLS // (block_cells * self.demand.codes),
            layout.count // fewest,
            self.spare // (BATCH.start * self.threads * block_cells * cell_bytes),
        )
        while axes := [
            axis
            for axis, count in enumerate(group)
            if count < layout.counts[axis] and math.prod(group) // count * (count + 1) <= most
        ]:
            group[min(axes, key=lambda axis: (group[axis] * layout.core[axis], -axis))] += 1
        batch = self.spare // (math.prod(group) * block_cells * cell_bytes)
        return tuple(group), min(max(batch, self.threads), BATCH[-1] * self.threads)

    def reads_badly(self, chunk: Sequence[int]) -> bool:
        """Whether blocks would use only slivers of chunks of this shape, as of whole maps."""
        layout = self.demand.layout
        threads = self.threads * self.machines.count
        group, _ = self.grouping(layout, threads)
        sizes = zip(layout.shape, layout.core, group, layout.halo, chunk, strict=True)
        excess = (min(n * g + h + c - 1, size) / min(n * g, size) for size, n, g, h, c in sizes)
        return math.prod(excess) > WORST_READING

    def _rows(self) -> dict[str, str]:
        rows = super()._rows()
        del rows["passes"]
        rows["blocks"] = rows.pop("tiles")
        if self.keeping == "deferred":
            size = format_bytes(self.demand.cells * self.demand.result)
            rows["result"] = f"{size} has no room, so it is fitted as it is read. Give a store."
        return rows


def plan_blocks(
    demand: Demand, budget: int | None, machines: Machines, is_stored: bool
) -> BlockPlan:
    """With the most threads that each have room for a block."""
    count, layout = machines.count, demand.layout
    budget = machines.budget(budget)
    each = (budget - demand.fixed) // count
    waiting = math.prod(layout.window_shape) * demand.held_cell
    working = demand.working() + demand.reading
    examining = (
        BLOCKS_HELD * 4 * math.prod(demand.source_chunk or [1]) * max(demand.itemsize // 4, 1)
    )
    lane = max(working + waiting, examining)
    threads = min(each // lane, machines.threads)
    if threads < (least := machines.threads if machines.addresses else 1):
        needed = demand.fixed + count * least * lane
        raise XtcError(
            f"a memory budget of {budget / 1e6:,.0f} MB is too small for one block. "
            + machines.remedy(needed)
        )
    # A result that is NumPy, like its input, is the caller's own memory.
    result = demand.cells * demand.result * bool(demand.source_chunk and not is_stored)
    spare = each - threads * working
    small = demand.interim
    disk = machines.free_disk * count
    keeping: Keeping = "memory"
    if result + small > count * (spare - BATCH.start * threads * waiting) and result:
        keeping = "scratch" if result + small <= disk else "deferred"
    in_memory = result * (keeping == "memory")
    spare -= in_memory // count
    in_a_group = min(
        layout.count // (GROUPS_FOR_A_THREAD * threads * count) + 1,
        MOST_GROUP_CELLS // math.prod(layout.core) + 1,
    )
    most_waiting = min(BATCH[-1] * threads * in_a_group, layout.count) * waiting
    peak = demand.fixed + in_memory + count * (threads * working + min(spare, most_waiting))
    scratch = {"memory": 0, "scratch": result + small, "deferred": small}[keeping]
    plan = BlockPlan(
        budget=budget,
        peak_memory=peak,
        scratch_disk=scratch,
        checkpoint_disk=max(small, 1) * is_stored,
        threads=threads,
        cache=0,
        need=demand.window,
        machines=machines,
        readers=threads,
        demand=demand,
        spare=spare,
        keeping=keeping,
    )
    copy = demand.cells * demand.itemsize
    if scratch + copy + is_stored * demand.cells * demand.result > disk:
        return plan
    is_copied = bool(demand.source_chunk and plan.reads_badly(demand.source_chunk))
    return replace(plan, may_copy_source=True, scratch_disk=scratch + copy * is_copied)
