"""The one iteration loop, and what it asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from xtc.engine.checkpoints import Checkpoint
from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Tensor

CHECKPOINTS = 10  # in a run, at least
LINEAGE = 5  # iterations that a cluster's scheduler remembers, at most


class State(Protocol):
    """All that a solver carries from one iteration to the next, as a `recorded` dataclass."""

    @property
    def change(self) -> float:
        """What the stopping rule compares with the tolerance."""

    @property
    def may_stop(self) -> bool:
        """False while a schedule is still moving the goal."""


@recorded("findings")
@dataclass(frozen=True)
class Findings:
    """What a solver adds to the report."""

    parameters: dict[str, Any]
    modes: list[dict[str, Any]]
    warnings: list[str]


S = TypeVar("S", bound=State)


class Solver(Protocol[S]):
    """A method with every parameter settled for one problem."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def max_iter(self) -> int: ...

    @property
    def tol(self) -> float: ...

    @property
    def schedule(self) -> int:
        """The iterations that pass before it may stop."""

    def start(self, engine: Engine, data: Tensor) -> S: ...

    def step(self, engine: Engine, state: S, iteration: int) -> S:
        """May use up the state it is given."""

    def estimate(self, engine: Engine, state: S) -> Tensor: ...

    def findings(self, state: S) -> Findings: ...


@recorded("outcome")
@dataclass(frozen=True)
class Outcome:
    estimate: Any  # NumPy or Dask, like the data
    converged: bool
    history: list[float]
    findings: Findings
    max_iter: int
    tol: float
    engine: str
    precision: str
    resumed: int = 0  # iterations that came from a checkpoint


def iterate(
    engine: Engine,
    solver: Solver[S],
    checkpoint: Checkpoint,
    on_iteration: Callable[[int, float], None],
) -> Outcome:
    """Run `solver` on the checkpoint's source, which has NaN in its gaps, or go on with it."""
    saved = [checkpoint.read()]  # popped, so that no old state stays alive
    if isinstance(saved[0], Outcome):
        outcome = replace(saved[0], resumed=len(saved[0].history))
    else:
        outcome = _run(engine, solver, checkpoint, saved, on_iteration)
        checkpoint.write(outcome)
    return replace(outcome, estimate=engine.unload(outcome.estimate))


def _run(
    engine: Engine,
    solver: Solver[S],
    checkpoint: Checkpoint,
    saved: list[Any],
    on_iteration: Callable[[int, float], None],
) -> Outcome:
    state, history = saved.pop() or (solver.start(engine, checkpoint.source()), list[float]())
    resumed = written = len(history)
    has_lineage = True
    while True:
        state = solver.step(engine, state, len(history) + 1)
        history.append(state.change)
        on_iteration(len(history), state.change)
        converged = bool(state.may_stop and state.change < solver.tol)
        if converged or len(history) >= solver.max_iter:
            break
        # A tenth of the shortest that this run can still turn out to be.
        shortest = max(len(history), solver.schedule) if solver.tol else solver.max_iter
        if checkpoint.folder and len(history) - written >= shortest // CHECKPOINTS:
            checkpoint.write((state, history))
            written = len(history)
        # At a checkpoint too, which replaces the one that the fit may have been read from.
        if has_lineage and (len(history) == written or len(history) >= resumed + LINEAGE):
            engine.cut_lineage()
            has_lineage = False
    estimate, findings = solver.estimate(engine, state), solver.findings(state)
    del state
    engine.compute(keep=[estimate])
    if checkpoint.was_damaged:
        findings.warnings.append("a checkpoint was damaged, so the fit began again.")
    how = solver.max_iter, solver.tol, engine.backend.name, solver.dtype.name
    return Outcome(estimate, converged, history, findings, *how, resumed)
