"""Fits a run into a memory budget, from shapes alone."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

from dask.utils import format_bytes

from xtc.engine.footprint import Footprint
from xtc.engine.grid import TILE_CELLS, Chunks, plan_chunks
from xtc.errors import XtcError

# What one thread holds at once, in tiles, in joined pencils, and in the input's blocks.
TILES_HELD, PENCILS_HELD, BLOCKS_HELD = 12, 4, 8
SMALLEST_TILE = 2**14  # cells
TASK_BYTES = 30_000  # for each tile, in a sweep's graph


@dataclass(frozen=True, repr=False)
class Plan:
    """Where a run's state lives and what it needs, in bytes."""

    budget: int
    peak_memory: int
    scratch_disk: int  # 0 when the state stays in memory
    scratch: Path
    threads: int
    tiles: Chunks
    passes: int  # over the state, in each iteration
    cache: int  # of tiles that stay in memory, when the rest is on scratch

    def __repr__(self) -> str:
        largest = "×".join(str(max(sizes)) for sizes in self.tiles)
        on_disk = f"{format_bytes(self.scratch_disk)} in {self.scratch}"
        rows = {
            "peak memory": f"{format_bytes(self.peak_memory)} of {format_bytes(self.budget)}",
            "scratch disk": on_disk if self.scratch_disk else "none",
            "tiles": f"{math.prod(map(len, self.tiles)):,} of {largest}, on {self.threads} threads",
            "passes": f"{self.passes} an iteration",
        }
        return "\n".join(f"  {label:<14}{text}" for label, text in rows.items())


def make_plan(need: Footprint, block_cells: int, budget: int, cores: int, scratch: Path) -> Plan:
    """In memory if the state fits, or else with the most threads and largest tiles that do."""
    cells = math.prod(need.shape)
    state = int(need.tensors * cells * need.itemsize)
    block_bytes = BLOCKS_HELD * block_cells * need.itemsize
    if (least := need.fixed + max(state, min(cores, cells // block_cells) * block_bytes)) <= budget:
        return Plan(
            budget, least, 0, scratch, cores, plan_chunks(need.shape, cores), need.sweeps, 0
        )
    for threads in range(cores, 0, -1) if need.can_spill else ():
        tile_cells = TILE_CELLS
        while tile_cells >= SMALLEST_TILE:
            tiles = plan_chunks(need.shape, threads, tile_cells, need.longest_joined)
            working = threads * need.itemsize * _cells_held(tiles, need.longest_joined)
            fixed = need.fixed + TASK_BYTES * math.prod(map(len, tiles))
            # As much again is cached, so that a tile is still in memory when its next task runs.
            peak = fixed + max(2 * working, threads * block_bytes)
            if peak <= budget:
                _check_disk(scratch, state)
                cache = budget - fixed - working - (budget - fixed) // 8
                return Plan(budget, budget, state, scratch, threads, tiles, need.sweeps, cache)
            least, tile_cells = min(least, peak), tile_cells // 2
    remedy = " Smaller chunks would need less." if least <= need.fixed + 2 * block_bytes else ""
    raise XtcError(
        f"a memory budget of {budget / 1e6:,.0f} MB is too small. "
        f'memory="{math.ceil(least / 1e6)}MB" would do.{remedy}'
    )


def _cells_held(tiles: Chunks, longest_joined: float) -> int:
    tile = math.prod(map(max, tiles))
    joined = (len(sizes) for sizes in tiles if sum(sizes) <= longest_joined)
    return tile * max(TILES_HELD, PENCILS_HELD * max(joined, default=1))


def _check_disk(scratch: Path, needed: int) -> None:
    if (free := shutil.disk_usage(scratch).free) < needed:
        raise XtcError(
            f"the run needs {format_bytes(needed)} of scratch disk, and {scratch} has "
            f"{format_bytes(free)} free. Point scratch= (--scratch) at a larger disk."
        )
