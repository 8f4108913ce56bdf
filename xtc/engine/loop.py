"""The one iteration loop, and what it asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from xtc.engine.operations import Engine, Tensor


class State(Protocol):
    """All that a solver carries from one iteration to the next."""

    @property
    def change(self) -> float:
        """What the stopping rule compares with the tolerance."""

    @property
    def may_stop(self) -> bool:
        """False while a schedule is still moving the goal."""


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

    def start(self, engine: Engine, data: Tensor) -> S: ...

    def step(self, engine: Engine, state: S, iteration: int) -> S: ...

    def estimate(self, engine: Engine, state: S) -> Tensor: ...

    def findings(self, state: S) -> Findings: ...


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


def iterate(
    engine: Engine,
    solver: Solver[S],
    load: Callable[[], Tensor],
    on_iteration: Callable[[int, float], None],
) -> Outcome:
    """Run `solver` on a tensor that has NaN in its gaps."""
    state = solver.start(engine, load())
    history: list[float] = []
    converged = False
    while len(history) < solver.max_iter and not converged:
        state = solver.step(engine, state, len(history) + 1)
        engine.executor.end_iteration()
        history.append(state.change)
        on_iteration(len(history), state.change)
        converged = state.may_stop and state.change < solver.tol
    estimate = solver.estimate(engine, state)
    engine.compute(keep=[estimate])
    limits = solver.max_iter, solver.tol
    return Outcome(
        engine.unload(estimate),
        converged,
        history,
        solver.findings(state),
        *limits,
        engine.executor.name,
        solver.dtype.name,
    )
