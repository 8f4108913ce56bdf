"""Runs a settled method on an engine: as it is, in overlapping windows, or as a blend."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from xtc.engine import grid
from xtc.engine.blocks.runner import Runner
from xtc.engine.checkpoints import Checkpoint, Journal
from xtc.engine.grid import Array, Chunks, even_parts, places_of
from xtc.engine.loop import Findings, Outcome, iterate
from xtc.engine.planner import Plan
from xtc.engine.session import open_engine
from xtc.engine.tensors import Tensor
from xtc.kernels import unfolded
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Iterative, Method
from xtc.methods.composite import Blend
from xtc.methods.problem import Problem
from xtc.system.progress import Progress
from xtc.tuning.bridging import bridged

# Gives the standardised data, NumPy or Dask, in the dtype that a solver asks for.
Source = Callable[[np.dtype], Any]

FLOAT32 = np.dtype(np.float32)


@dataclass(frozen=True)
class FitContext:
    """Where a fit runs, who is told, and where it keeps its checkpoints."""

    threads: int | None = None
    plan: Plan | None = None
    progress: Progress = field(default_factory=Progress)
    journal: Journal = field(default_factory=Journal)
    is_lazy: bool = False  # the source gives a Dask array


def fit(method: Method, problem: Problem, source: Source, context: FitContext) -> Outcome:
    if isinstance(method, Blend):
        return joined(method, [fit(part, problem, source, context) for part in method.parts])
    assert isinstance(method, Iterative)
    context = replace(context, journal=context.journal.at("fit", method.as_choice()))
    if isinstance(method, Adaptive) and method.window:
        context.progress.note("fitting windows")
        outcome = _fit_windows(method, problem, source(FLOAT32), context)
    elif isinstance(method, Adaptive) and _is_one_task(problem, context):
        outcome = _fit_gathered(method, problem, source(FLOAT32), context)
    else:
        outcome = _fit_whole(method, problem, source, context)
    return replace(outcome, estimate=bridged(outcome.estimate, problem, method.longest_bridge))


def _fit_whole(method: Iterative, problem: Problem, source: Source, context: FitContext) -> Outcome:
    solver = method.solver(problem)
    held = [source(solver.dtype)]  # popped, so that only the solver's state keeps the data alive

    def load() -> Tensor:
        return engine.load(held.pop() if held else source(solver.dtype))

    chunks = tuple((length,) for length in problem.shape) if problem.is_in_memory else None
    with open_engine(held[0], context.threads, chunks, context.plan) as engine:
        advance = context.progress.iterations(solver.max_iter, solver.tol)
        return iterate(engine, solver, Checkpoint(context.journal, engine, load), advance)


def _is_one_task(problem: Problem, context: FitContext) -> bool:
    """Whether a Dask array is so small that its hundreds of graphs would be most of the work."""
    is_small = 2 * math.prod(problem.shape) <= grid.TILE_CELLS
    return context.is_lazy and is_small and not (context.plan and context.plan.scratch_disk)


def _fit_gathered(
    method: Iterative, problem: Problem, lazy: da.Array, context: FitContext
) -> Outcome:
    """In NumPy: here, or as one task on a cluster."""
    runner = Runner(lazy)
    data, wanted = dask.compute(lazy, problem.wanted)
    settings = method, replace(problem, wanted=wanted), data.astype
    if runner.client:
        context.progress.note("fitting")
        there = FitContext(threads=1, journal=context.journal)
        [outcome] = runner.call("fit", [(_fit_whole, *settings, there)])
    else:
        outcome = _fit_whole(*settings, context)
    return replace(
        outcome, estimate=da.from_array(outcome.estimate, lazy.chunks), engine=runner.name
    )


def joined(blend: Blend, outcomes: list[Outcome]) -> Outcome:
    """From those of its members."""
    parts = list(zip((weight for weight, _ in blend.members), outcomes, strict=True))
    estimate = functools.reduce(operator.add, (weight * part.estimate for weight, part in parts))
    members = [{"weight": weight, **part.findings.parameters} for weight, part in parts]
    for member, weight in zip(members, blend.deep or (), strict=False):
        member["deep_weight"] = weight
    warnings = [warning for outcome in outcomes for warning in outcome.findings.warnings]
    findings = Findings({"members": members}, [], warnings)
    return replace(slowest(outcomes), estimate=estimate, findings=findings)


def slowest(outcomes: list[Outcome]) -> Outcome:
    return max(
        outcomes, key=lambda outcome: (bool(outcome.tol) > outcome.converged, len(outcome.history))
    )


def _fit_windows(method: Adaptive, problem: Problem, data: Array, context: FitContext) -> Outcome:
    """Tiles are half a window long, so that each window is one task on two tiles a dim."""
    lengths = {problem.axis(dim, "window"): n for dim, n in (method.window or {}).items()}
    chunks = tuple(
        even_parts(size, max(round(2 * size / lengths[axis]), 1) if axis in lengths else 1)
        for axis, size in enumerate(problem.shape)
    )
    counts, places = [len(sizes) for sizes in chunks], places_of(chunks)
    numbers = np.arange(len(places)).reshape(counts)
    corners = list(itertools.product(*(range(max(count - 1, 1)) for count in counts)))
    rows, shares = list[Any](), list[Any]()
    # A window's fit cannot spill, so a plan counts only for its workers.
    plan = context.plan if context.plan and context.plan.workers else None
    with open_engine(data, context.threads, chunks, plan) as engine:
        tiles = engine.blocks(engine.load(data))
        for corner in corners:
            members = numbers[tuple(slice(first, first + 2) for first in corner)].ravel()
            ends = zip(places[members[0]], places[members[-1]], strict=True)
            local = problem.cropped([slice(first.start, last.stop) for first, last in ends])
            parts = tuple(
                sizes[first : first + 2] for sizes, first in zip(chunks, corner, strict=True)
            )
            settings = replace(method, window=None), local, parts, context.journal.at(corner)
            shares += [(len(rows), *pair) for pair in zip(members, places_of(parts), strict=True)]
            rows.append([*settings, *(tiles[n] for n in members)])
        windows = engine.blocks(engine.build(_fit_window, rows))
        pieces = engine.build(_piece, [(windows[window], place) for window, _, place in shares])
        by_tile: list[list[Any]] = [[] for _ in places]
        for (_, tile, _), piece in zip(shares, engine.blocks(pieces), strict=True):
            by_tile[tile].append(piece)
        estimate = engine.build(_weighted_mean, by_tile, tuple(counts))
        summaries = engine.total(engine.build(_summary, list(zip(windows))), by=operator.add)
        outcome = slowest(engine.compute(summaries, keep=[estimate])[0])
        outcome.findings.parameters["window"] = method.as_choice()["window"]
        return replace(outcome, estimate=engine.unload(estimate), engine=engine.backend.name)


def _fit_window(
    method: Adaptive, problem: Problem, parts: Chunks, journal: Journal, *tiles: np.ndarray
) -> Outcome:
    """Its estimate is the tapered fit, stacked on the taper."""
    data = unfolded.Pencil((0,), problem.shape, places_of(parts)).join(tiles)
    outcome = journal.remember(lambda: fit(method, problem, data.astype, FitContext(threads=1)))
    tapers = [
        np.hanning(sum(sizes) + 2)[1:-1] if len(sizes) > 1 else np.ones(sizes[0]) for sizes in parts
    ]
    # A window that saw little counts for little.
    taper = functools.reduce(np.multiply.outer, tapers) * (np.mean(data == data) + 1e-9)
    return replace(outcome, estimate=np.stack([taper * outcome.estimate, taper]))


def _summary(window: Outcome) -> list[Outcome]:
    return [replace(window, estimate=None)]


def _piece(window: Outcome, place: tuple[slice, ...]) -> np.ndarray:
    return window.estimate[:, *place]


def _weighted_mean(*pieces: np.ndarray) -> np.ndarray:
    weighted, weight = functools.reduce(operator.add, pieces)
    return (weighted / weight).astype(np.float32)
