"""Runs passes over blocks, and keeps what they make: stored, in memory, on scratch or workers."""

import itertools
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from xtc.engine.blocks import passes
from xtc.engine.blocks.graph import Sliceable, chunk_shape
from xtc.engine.blocks.layout import Index, Layout
from xtc.engine.blocks.passes import Arrays, Finished, Fit, Pass, Work
from xtc.engine.blocks.planner import BlockPlan, Keeping
from xtc.engine.blocks.runner import Runner
from xtc.engine.blocks.store import BlockStore, Field
from xtc.engine.checkpoints import Journal
from xtc.engine.scratch import Scratch
from xtc.engine.tile_array import TileArray
from xtc.errors import DamagedCheckpoint
from xtc.kernels.unfolded import Shape
from xtc.system.progress import Progress

SMALL_BYTES = 2**23  # an array that the client may always hold
COPY_SIDE, COPY_CELLS = 256, 2**19  # of a chunk of the source's copy


@dataclass(frozen=True)
class BlockJob:
    label: str  # for the progress bar
    layout: Layout
    work: Work
    inputs: Sequence[Sliceable]
    fields: Mapping[str, Field]
    factors: Sequence[Shape] = ()  # by which the last inputs are coarser than the tensor
    cell_bytes: int | None = None  # that a waiting block holds, if not a fitted one's
    group: Shape | None = None
    keeping: Keeping | None = None  # left out, it goes by the size


@dataclass(frozen=True)
class Workspace:
    runner: Runner
    plan: BlockPlan
    progress: Progress
    journal: Journal
    warnings: list[str] = field(default_factory=list)

    def at(self, *facts: Any) -> "Workspace":
        return replace(self, journal=self.journal.at(*facts))

    def run(self, job: BlockJob, on_block: Callable[[Finished], None]) -> dict[str, Sliceable]:
        """Each of the job's fields, once all is finished. `on_block` may hear of a block twice."""
        try:
            return self._run(job, on_block)
        except DamagedCheckpoint:
            self.warnings.append("a checkpoint was damaged, so the fit began again.")
            BlockStore(self.journal, job.fields).folder.remove()
            return self._run(job, on_block)

    def rechunked(
        self, inputs: Sequence[Sliceable], convert: Callable[..., Arrays], dtypes: Mapping[str, Any]
    ) -> dict[str, Sliceable] | None:
        """What `convert` makes of the inputs, if blocks would use only slivers of their chunks."""
        layout = self.plan.demand.layout
        whole = [a for a in inputs if isinstance(a, da.Array) and a.shape == layout.shape]
        awkward = list(filter(self.plan.reads_badly, map(chunk_shape, whole)))
        if not (awkward and self.plan.may_copy_source):
            return None
        chunk = awkward[0]
        core = [min(c, max(n, COPY_SIDE)) for c, n in zip(chunk, layout.core, strict=True)]
        thinnest = int(np.argmin(chunk))
        # A few thin chunks, such as maps, go into one, as far as there is room to read them.
        room = self.plan.spare // (self.plan.threads * math.prod(chunk) * self._copied_cell)
        count = min(
            COPY_CELLS // math.prod(core), layout.core[thinnest] // core[thinnest], room // 2
        )
        core[thinnest] *= max(count, 1)
        pieces = Layout(layout.shape, tuple(core), (0,) * len(core))
        group = tuple(-(-c // n) for c, n in zip(chunk, core, strict=True))
        fields = {name: Field(layout.shape, pieces.core, np.dtype(t)) for name, t in dtypes.items()}
        job = BlockJob(
            "rechunking", pieces, _Copy(convert), inputs, fields, (), self._copied_cell, group
        )
        return self.run(job, lambda _: None)

    @property
    def _copied_cell(self) -> int:
        return 2 * self.plan.demand.itemsize + 2

    def _run(self, job: BlockJob, on_block: Callable[[Finished], None]) -> dict[str, Sliceable]:
        layout, runner, plan = job.layout, self.runner, self.plan
        group, batch = plan.grouping(layout, runner.threads, job.cell_bytes)
        if job.group:
            size = math.prod(job.group) * math.prod(layout.core) * self._copied_cell
            group, batch = job.group, min(max(plan.spare // size, 1), batch)
        store = BlockStore(self.journal, job.fields) if self.journal.folder else None
        same = [(1,) * len(layout.shape)] * (len(job.inputs) - len(job.factors))
        one_pass = Pass(layout, job.work, group, (*same, *job.factors), store)
        if not store and job.keeping == "deferred":
            graph, groups = passes.deferred(one_pass, job.inputs)
            return _gathered(one_pass, job.fields, groups, graph.tasks())
        held: dict[Index, Any] | None = None
        arrays: dict[str, Any] = dict(store.arrays) if store else {}
        size = sum(math.prod(each.shape) * each.dtype.itemsize for each in job.fields.values())
        if not store and runner.client and (job.keeping or size > SMALL_BYTES):
            held = {}
        elif not store:
            is_small = size <= max(SMALL_BYTES, plan.spare // 4)
            in_memory = job.keeping == "memory" if job.keeping else is_small
            scratch = None if in_memory else Scratch(0, plan.scratch)
            arrays = {name: _empty(each, scratch) for name, each in job.fields.items()}
        advance = self.progress.blocks(job.label, layout.count)
        with closing(passes.run(one_pass, job.inputs, runner, batch, advance, held)) as results:
            for finished in results:
                for name, part in (finished.arrays or {}).items():
                    _put(arrays[name], job.fields[name], finished.block, part)
                on_block(finished)
        return arrays if held is None else _gathered(one_pass, job.fields, held, {})


@dataclass(frozen=True)
class _Copy:
    convert: Callable[..., Arrays]

    def fit(self, block: Index, *windows: np.ndarray) -> Fit:
        return Fit(None, self.convert(*windows))

    def finish(self, estimate: np.ndarray | None, context: Any) -> Arrays:
        return context


class _OnScratch(TileArray):
    def __init__(self, field: Field, scratch: Scratch):
        super().__init__([None] * math.prod(map(len, field.chunks)), field.chunks, field.dtype)
        self.scratch, self.counts = scratch, list(map(len, field.chunks))

    def put(self, block: Index, part: np.ndarray) -> None:
        self.tiles[np.ravel_multi_index(block, self.counts[-len(block) :])] = self.scratch.hold(
            part
        )


def _empty(field: Field, scratch: Scratch | None) -> np.ndarray | _OnScratch:
    return _OnScratch(field, scratch) if scratch else np.empty(field.shape, field.dtype)


def _put(array: np.ndarray | _OnScratch, field: Field, block: Index, part: np.ndarray) -> None:
    if isinstance(array, _OnScratch):
        array.put(block, part)
    else:
        array[field.region(block)] = part


def _gathered(
    job: Pass, fields: Mapping[str, Field], groups: Mapping[Index, Any], upstream: dict[Any, Any]
) -> dict[str, da.Array]:
    """Dask arrays whose chunks are the blocks, from the task or the future of each group."""
    arrays = {}
    for name, each in fields.items():
        key, tasks = f"xtc-{name}-{uuid.uuid4().hex}", dict(upstream)
        lead = (0,) * (len(each.shape) - len(job.layout.shape))
        for group, finished in groups.items():
            for number, block in zip(itertools.count(), job.blocks_of(group)):
                tasks[key, *lead, *block] = Task(
                    (key, *lead, *block), _part, finished, number, name
                )
        meta = np.empty((0,) * len(each.shape), each.dtype)
        arrays[name] = da.Array(tasks, key, each.chunks, meta=meta)
    return arrays


def _part(finished: list[Finished], number: int, name: str) -> np.ndarray:
    arrays = finished[number].arrays
    assert arrays
    return arrays[name]
