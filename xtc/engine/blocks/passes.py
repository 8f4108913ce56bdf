"""Works through a tensor block by block, as plain Dask tasks that may each run twice.

A few neighbouring blocks make a group, to spare the scheduler. A group is three tasks: `fit` reads
its region and fits each block, `rim` takes the little that later groups need, and `write` fades
each core in from its predecessors' rims and puts it in its place.
"""

import itertools
import math
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dask.task_spec import TaskRef

from xtc.engine.blocks.graph import Graph, Sliceable, broadcast_index
from xtc.engine.blocks.layout import Index, Layout, Rim, coarsened, trailing, within
from xtc.engine.blocks.runner import Runner
from xtc.engine.blocks.store import BlockStore
from xtc.engine.grid import shape_of
from xtc.kernels.unfolded import Shape
from xtc.system import process

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Fit:
    """What one block's window gave. Its arrays cover the window."""

    summary: Any  # small, and made of what `records` can store
    context: Any  # whatever else `Work.finish` needs
    estimate: np.ndarray | None = None  # None if the block has nothing to fill
    to_fill: np.ndarray | None = None


class Work(Protocol):
    """What is done to each block. It is pickled, and must give the same answer every time."""

    def fit(self, block: Index, *windows: np.ndarray) -> Fit:
        """`windows` are the inputs' parts in the block's window."""

    def finish(self, estimate: np.ndarray | None, context: Any) -> Arrays:
        """The core's part of each output."""


@dataclass(frozen=True)
class Finished:
    block: Index
    summary: Any
    arrays: Arrays | None = None  # unless they are in the store
    was_stored: bool = False  # by an earlier run


@dataclass(frozen=True)
class Pass:
    """One pass over the blocks. It is sent to the workers, so it holds no data."""

    layout: Layout
    work: Work
    group: Shape  # blocks along each axis
    factors: tuple[Shape, ...]  # by which each input is coarser than the tensor
    store: BlockStore | None = None

    @cached_property
    def groups(self) -> Layout:
        """The groups, as the blocks of a coarser layout."""
        core = tuple(n * count for n, count in zip(self.layout.core, self.group, strict=True))
        return Layout(self.layout.shape, core, self.layout.halo)

    def blocks_of(self, group: Index) -> Iterator[Index]:
        sizes = zip(group, self.group, self.layout.counts, strict=True)
        return itertools.product(*(range(i * n, min((i + 1) * n, end)) for i, n, end in sizes))

    def in_order(self) -> Iterator[Index]:
        """The groups, each after its predecessors, so that the fewest rims wait to be used."""
        layout = self.groups
        axes = range(len(layout.shape))
        order = sorted(axes, key=lambda axis: layout.halo[axis] / layout.shape[axis])
        for index in itertools.product(*(range(layout.counts[axis]) for axis in order)):
            yield tuple(index[order.index(axis)] for axis in axes)

    def spent_by(self, group: Index) -> Iterator[Index]:
        """The groups whose rims no group after this one needs."""
        layout = self.groups
        reach = layout.steps[-1] if layout.steps else (0,) * len(group)
        for earlier in (group, *(index for index, _ in layout.predecessors(group))):
            sizes = zip(earlier, reach, layout.counts, strict=True)
            if tuple(min(i + step, count - 1) for i, step, count in sizes) == group:
                yield earlier


def run(
    job: Pass,
    inputs: Sequence[Sliceable],
    runner: Runner,
    batch: int | None,
    advance: Callable[[int], None],
    held: dict[Index, Any] | None = None,
) -> Generator[Finished, None, None]:
    """Every block once it is finished. `advance` is told how many more are.

    `batch` is the number of groups that one machine may hold at once. Given `held`, the arrays stay
    on the workers, and it gets each group's future.
    """
    rims: dict[Index, Any] = {}  # by group: its task, and once that is submitted its result
    waiting: deque[Index] = deque()
    sizes: dict[int, int] = {}
    spent: list[Index] = []  # blocks whose stored rims can go
    counter, most_spent = itertools.count(), 2 * math.prod(job.group)

    def graphs() -> Iterator[Graph]:
        for groups in runner.batches(job.in_order(), batch):
            graph = Graph()
            for group in groups:
                unused = tuple(spent.pop() for _ in spent[-most_spent:])
                graph.fetch.append(_add_group(graph, job, inputs, group, rims, unused))
                sizes[next(counter)] = sum(1 for _ in job.blocks_of(group))
            waiting.extend(groups)
            with_rims = [group for group in groups if group in rims]
            graph.keep = [rims[group] for group in with_rims]
            if held is not None:
                graph.keep += graph.fetch
                graph.fetch = [graph.add("summary", _without_arrays, task) for task in graph.fetch]
            yield graph
            rims.update(
                pair for pair in zip(with_rims, graph.kept, strict=False) if pair[0] in rims
            )
            if held is not None:
                held.update(zip(groups, graph.kept[len(with_rims) :], strict=True))

    with closing(runner.stream(graphs(), lambda number: advance(sizes.pop(number)))) as results:
        for finished in results:
            group = waiting.popleft()
            used_up = list(job.spent_by(group)) if job.layout.steps else []
            for earlier in [group] if job.store else used_up:  # a store has the rims from now on
                rims.pop(earlier, None)
            spent += (block for each in used_up if job.store for block in job.blocks_of(each))
            yield from finished


def deferred(job: Pass, inputs: Sequence[Sliceable]) -> tuple[Graph, dict[Index, TaskRef]]:
    """The whole pass as one graph that is not run, and the task that finishes each group."""
    graph, rims = Graph(), dict[Index, Any]()
    return graph, {group: _add_group(graph, job, inputs, group, rims) for group in job.in_order()}


def _add_group(
    graph: Graph,
    job: Pass,
    inputs: Sequence[Sliceable],
    group: Index,
    rims: dict[Index, Any],
    unused_rims: tuple[Index, ...] = (),
) -> TaskRef:
    window, settings = job.groups.window_of(group), graph.shared(job)
    pairs = zip(inputs, job.factors, strict=True)
    parts = [graph.region(array, coarsened(window, factor)) for array, factor in pairs]
    if not job.groups.steps:  # with no neighbour to wait for, one task does it all
        return graph.add("block", _fit_and_write, settings, group, *parts)
    fits = graph.add("fit", _fit, settings, group, *parts)
    before = [rims[index] for index, _ in job.groups.predecessors(group) if index in rims]
    rims[group] = graph.add("rim", _rims, fits)
    return graph.add("write", _write, settings, fits, unused_rims, *before)


@dataclass(frozen=True)
class _Fitted:
    """A fit cut down to its core and its rim."""

    fit: Fit
    rim: Rim


def _fit(job: Pass, group: Index, *parts: np.ndarray) -> dict[Index, _Fitted | Finished]:
    layout, region = job.layout, job.groups.window_of(group)
    fits: dict[Index, _Fitted | Finished] = {}
    with process.tuned_task():
        for block in job.blocks_of(group):
            if job.store and (record := job.store.read(block)):
                fits[block] = Finished(block, *record, was_stored=True)
                continue
            windows = []
            for part, factor in zip(parts, job.factors, strict=True):
                place = within(*(coarsened(r, factor) for r in (layout.window_of(block), region)))
                windows.append(part[broadcast_index(part.shape, place)])
            fits[block] = _split(layout, block, job.work.fit(block, *windows))
    return fits


def _split(layout: Layout, block: Index, fit: Fit) -> _Fitted:
    if fit.estimate is None or fit.to_fill is None:
        return _Fitted(fit, {})
    core = [slice(length) for length in shape_of(layout.core_of(block))]
    own = Fit(
        fit.summary, fit.context, fit.estimate[trailing(core)].copy(), fit.to_fill[*core].copy()
    )
    return _Fitted(own, layout.rim_of(block, fit.estimate, fit.to_fill))


def _rims(fits: dict[Index, _Fitted | Finished]) -> dict[Index, Rim]:
    return {block: fit.rim for block, fit in fits.items() if isinstance(fit, _Fitted)}


def _write(
    job: Pass,
    fits: dict[Index, _Fitted | Finished],
    unused_rims: tuple[Index, ...],
    *before: dict[Index, Rim],
) -> list[Finished]:
    known = _rims(fits) | {block: rim for rims in before for block, rim in rims.items()}

    def rim_of(block: Index) -> Rim:
        return job.store.rim(block) if job.store and block not in known else known[block]

    finished = []
    for block, fitted in fits.items():
        if isinstance(fitted, Finished):
            finished.append(fitted)
            continue
        fit, estimate = fitted.fit, fitted.fit.estimate
        if estimate is not None and fit.to_fill is not None:
            estimate = job.layout.faded(block, estimate, fit.to_fill, rim_of)
        arrays = job.work.finish(estimate, fit.context)
        if job.store:
            job.store.write(block, arrays, fit.summary, fitted.rim)
        finished.append(Finished(block, fit.summary, None if job.store else arrays))
    if job.store:
        # A rim that reaches no block outside the group has done its work too.
        inner = [
            block
            for block in fits
            if all(tuple(map(operator.add, block, step)) in fits for step in job.layout.steps)
        ]
        job.store.forget_rims([*unused_rims, *inner] if job.layout.steps else [])
    return finished


def _fit_and_write(job: Pass, group: Index, *parts: np.ndarray) -> list[Finished]:
    return _write(job, _fit(job, group, *parts), ())


def _without_arrays(finished: list[Finished]) -> list[Finished]:
    return [Finished(each.block, each.summary) for each in finished]
