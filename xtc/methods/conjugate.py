"""Preconditioned conjugate gradients, for a quadratic that changes a little between calls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xtc.engine.operations import Engine, Tensor
from xtc.engine.tasks import Task
from xtc.kernels import vectors

NEGLIGIBLE = 2e-3  # one step's share of what a call has gained


@dataclass(frozen=True)
class Direction:
    """The last search direction p, with A p and p·A p."""

    p: Tensor
    image: Tensor
    curvature: float


def descend(
    engine: Engine,
    apply: Callable[[Tensor], Tensor],
    x: Tensor,
    residual: Tensor,
    preconditioner: Tensor,
    last: Direction | None,
    steps: range,
    keep: list[Tensor],
) -> tuple[Tensor, Direction | None]:
    """Step from x toward the solution of A x = b, given b − A x and a diagonal preconditioner.

    Cells where the preconditioner is 0 stay fixed. Going on from the `last` direction, and not
    restarting, is what carries information across wide gaps. `keep` is what `apply` refers to.
    It takes `steps.start` steps, and up to `steps.stop` while they still gain.
    """
    gained = 0.0
    for step in range(1, steps.stop + 1):
        beta: Task | float = 0.0
        if last:
            overlap = engine.reduce(vectors.scaled_dot, preconditioner, residual, last.image)
            beta = Task(_conjugating, overlap, last.curvature)
        p = engine.map(vectors.scaled_plus, preconditioner, residual, beta, last.p if last else x)
        image = apply(p)
        [(curvature, slope)] = engine.compute(
            engine.reduce(vectors.dots, p, image, residual),
            keep=[x, residual, preconditioner, p, image, *keep],
        )
        if not curvature > np.finfo(engine.dtype).tiny:  # solved
            return x, None
        last = Direction(p, image, curvature)
        x = engine.map(vectors.combine, 1.0, x, slope / curvature, p)
        residual = engine.map(vectors.combine, 1.0, residual, -slope / curvature, image)
        gained += (gain := slope**2 / curvature)
        if step >= steps.start and gain < NEGLIGIBLE * gained:
            break
    return x, last


def _conjugating(overlap: float, curvature: float) -> float:
    """Hestenes and Stiefel's β, which restarts when the quadratic has changed too much."""
    return max(-overlap / curvature, 0.0)
