"""Preconditioned conjugate gradients, for a quadratic that changes a little between calls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Deferred, Tensor
from xtc.kernels import vectors

NEGLIGIBLE = 2e-3  # one step's share of what a call has gained


@recorded("direction")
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
    multilevel: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> tuple[Tensor, Direction | None]:
    """Step from x toward the solution of A x = b, given b − A x and a diagonal preconditioner.

    Cells where the preconditioner is 0 stay fixed. Going on from the `last` direction, and not
    restarting, is what carries information across wide gaps. `keep` is what `apply` refers to.
    It takes `steps.start` steps, and up to `steps.stop` while they still gain.
    It uses up `residual` and `last`. `multilevel` gives a better correction for the residual than
    the diagonal alone does, on a tensor of one tile.
    """
    gained = 0.0
    beta: Deferred | float = 0.0
    if last and not multilevel:
        overlap = engine.reduce(vectors.scaled_dot, preconditioner, residual, last.image)
        beta = engine.apply(_conjugating, overlap, last.curvature)
    for step in range(1, steps.stop + 1):
        if multilevel:
            p = _conjugate_to(engine, last, engine.map(multilevel, residual, preconditioner))
        else:
            p = engine.map(
                vectors.scaled_plus, preconditioner, residual, beta, last.p if last else x
            )
        if last:
            last.p.release()
            last.image.release()
        image = apply(p)
        [(curvature, slope, with_residual, with_image)] = engine.compute(
            engine.reduce(vectors.step_dots, p, image, residual, preconditioner),
            keep=[x, residual, preconditioner, p, image, *keep],
        )
        if not curvature > np.finfo(engine.dtype).tiny:  # solved
            return x, None
        last, length = Direction(p, image, curvature), slope / curvature
        # The next residual's overlap, known before that residual is, which saves a pass.
        beta = _conjugating(with_residual - length * with_image, curvature)
        x = engine.map(vectors.combine, 1.0, x, length, p)
        used, residual = residual, engine.map(vectors.combine, 1.0, residual, -length, image)
        used.release()
        gained += (gain := slope**2 / curvature)
        if step >= steps.start and gain < NEGLIGIBLE * gained:
            break
    return x, last


def _conjugate_to(engine: Engine, last: Direction | None, correction: Tensor) -> Tensor:
    if not last:
        return correction
    beta = engine.apply(
        _conjugating, engine.reduce(vectors.dot, correction, last.image), last.curvature
    )
    return engine.map(vectors.combine, 1.0, correction, beta, last.p)


def _conjugating(overlap: float, curvature: float) -> float:
    """Hestenes and Stiefel's β, which restarts when the quadratic has changed too much."""
    return max(-overlap / curvature, 0.0)
