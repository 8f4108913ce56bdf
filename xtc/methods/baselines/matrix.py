"""What the matrix methods share: the one unfolding that they work on."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from xtc.engine.footprint import Footprint
from xtc.errors import XtcError
from xtc.kernels.unfolded import Shape, Side
from xtc.methods.baselines.common import Baseline, BaselineSolver
from xtc.methods.problem import Problem
from xtc.methods.proximal import State, footprint


@dataclass(frozen=True)
class MatrixMethod(Baseline):
    lam: float | None = None
    rows: Sequence[Hashable] | None = None

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        """No other unfolding has a longer short side than the squarest."""
        rows = _length(shape, _squarest(shape))
        need = footprint((rows, math.prod(shape) // rows), itemsize, "auto", self.rank)
        return replace(need, shape=shape)


class MatrixSolver(BaselineSolver):
    threshold_name = "lam"

    def __init__(self, method: MatrixMethod, problem: Problem):
        shape = problem.shape
        self.rows = _squarest(shape)
        if method.rows is not None:
            self.rows = tuple(sorted({problem.axis(dim, "rows") for dim in method.rows}))
            if not 0 < len(self.rows) < len(shape):
                raise XtcError(f"rows={method.rows!r} must name some of {problem.dims}, not all.")
        others = tuple(axis for axis in range(len(shape)) if axis not in self.rows)
        side = min(self.rows, others, key=lambda side: _length(shape, side))
        super().__init__(method, problem, {0: 1.0}, {0: 1.0}, method.lam, side)

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"rows": [str(self.problem.dims[n]) for n in self.rows]}


def _length(shape: Shape, side: Side) -> int:
    return math.prod(shape[axis] for axis in side)


def _squarest(shape: Shape) -> Side:
    """The shorter side of the most nearly square unfolding."""
    axes = range(len(shape))
    sides = (side for count in axes[1:] for side in itertools.combinations(axes, count))
    short = (side for side in sides if _length(shape, side) ** 2 <= math.prod(shape))
    return max(short, key=lambda side: _length(shape, side))
