"""Steps that move cells, so that a model sees other neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from xtc.errors import require_integer
from xtc.methods.preparation.step import Applied, Step
from xtc.methods.problem import Problem

MOST_WRAPPED = 32  # cells repeated at each end


def _moved(
    data: np.ndarray,
    problem: Problem,
    move: Callable[[np.ndarray], np.ndarray],
    axes: Sequence[tuple[Any, np.ndarray | None, int | None]],
    undo: Callable[[np.ndarray], np.ndarray],
) -> Applied:
    """`axes` holds each new axis's name, its steps, and the old axis whose labels it keeps."""
    dims, steps, sources = zip(*axes, strict=True)

    def kept(labels: Any) -> list[tuple[int, Any]]:
        return [(n, source) for n, source in enumerate(sources) if source in labels]

    covariates = {
        name: move(np.broadcast_to(each, data.shape)) for name, each in problem.covariates.items()
    }
    moved = np.ascontiguousarray(move(data))
    is_same = [
        s is not None and n == data.shape[s] for n, s in zip(moved.shape, sources, strict=True)
    ]
    problem = replace(
        problem,
        dims=dims,
        shape=moved.shape,
        steps=steps,
        times=tuple(n for n, _ in kept(problem.times)),
        cycles={n: problem.cycles[source] for n, source in kept(problem.cycles) if is_same[n]},
        sites={n: problem.sites[source] for n, source in kept(problem.sites) if is_same[n]},
        periodic=(),
        wanted=None,
        covariates=covariates,
    )
    return Applied(moved, problem, undo)


def _axes(problem: Problem) -> list[tuple[Any, np.ndarray | None, int | None]]:
    return list(zip(problem.dims, problem.steps, range(len(problem.dims)), strict=True))


@dataclass(frozen=True)
class Wrap(Step):
    """Each end of a periodic dim is repeated past the other, unless a block has cut the dim."""

    name: ClassVar[str] = "wrap"

    dims: Sequence[str]

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        margins, axes = [0] * data.ndim, _axes(problem)
        for axis in {problem.axis(dim, "periodic") for dim in self.dims} - problem.cut_axes:
            margins[axis] = margin = min(data.shape[axis] // 2, MOST_WRAPPED)
            around = np.append(np.diff(problem.positions(axis)), 1.0)
            axes[axis] = problem.dims[axis], np.pad(around, margin, "wrap")[:-1], axis
        core = tuple(slice(m, m + n) for m, n in zip(margins, data.shape, strict=True))
        widths = [(margin, margin) for margin in margins]
        return _moved(data, problem, lambda x: np.pad(x, widths, "wrap"), axes, lambda x: x[core])


@dataclass(frozen=True)
class Fold(Step):
    """A dim of time as two: the cycles, and the `period` steps within each."""

    name: ClassVar[str] = "fold"

    dim: str
    period: int

    def __post_init__(self) -> None:
        require_integer("period", self.period, 2)

    @property
    def inner_dim(self) -> str:
        return f"{self.dim} in cycle"

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        axis = problem.axis(self.dim, "fold")
        indices, before, after = problem.indices(axis), data.shape[:axis], data.shape[axis + 1 :]
        count = int(indices[-1]) // self.period + 1
        place: Any = (*[slice(None)] * axis, indices)

        def move(x: np.ndarray) -> np.ndarray:
            even = np.full((*before, count * self.period, *after), np.nan, np.float32)
            even[place] = x
            return even.reshape(*before, count, self.period, *after)

        axes = _axes(problem)
        axes[axis : axis + 1] = [
            (problem.dims[axis], np.ones(count - 1), axis),
            (self.inner_dim, np.ones(self.period - 1), None),
        ]
        return _moved(data, problem, move, axes, lambda x: x.reshape(*before, -1, *after)[place])


@dataclass(frozen=True)
class Merge(Step):
    """Dims that have no order as one, so that each pair, such as a route, is a series."""

    name: ClassVar[str] = "merge"

    dims: Sequence[str]

    def apply(self, data: np.ndarray, problem: Problem) -> Applied:
        merged = [problem.axis(dim, "merge") for dim in self.dims]
        first = range(len(merged))
        shape = np.moveaxis(data, merged, first).shape
        others = [axis for axis in _axes(problem) if axis[2] not in merged]
        return _moved(
            data,
            problem,
            lambda x: np.moveaxis(x, merged, first).reshape(-1, *shape[len(merged) :]),
            [(" and ".join(map(str, self.dims)), None, None), *others],
            lambda x: np.moveaxis(x.reshape(shape), first, merged),
        )
