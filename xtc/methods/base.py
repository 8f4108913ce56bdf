"""What a method is, and what it is told."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from xtc.engine.footprint import Footprint
from xtc.engine.loop import Solver
from xtc.errors import XtcError
from xtc.kernels.cells import slices_seen
from xtc.kernels.symbols import Symbols


@dataclass(frozen=True)
class Problem:
    """The facts about a tensor, in data units. A solver sees (data − centre) / scale."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    steps: tuple[np.ndarray | None, ...]  # between neighbours, 1 being usual; None with no order
    times: tuple[int, ...]  # the axes along which time runs
    dtype: np.dtype  # the float that matches the precision of the data
    centre: float  # the observed mean
    scale: float  # the observed standard deviation
    least: float
    observed: int
    symbols: Symbols | None
    ordered: bool  # False when the symbols are class codes
    max_iter: int | None
    tol: float | None
    seed: int
    seen: tuple[np.ndarray, ...] = ()  # for each dim but the codes: its slices with an observation
    wanted: Any = None  # where the estimate matters, if not everywhere; broadcasts to the data
    guess: np.ndarray | None = None  # an estimate to go on from, for a method that can
    is_block: bool = False  # fitted in memory as one tile, which allows multigrid
    memo: dict[Any, Any] = field(default_factory=dict)  # facts that fits to this data can share

    def cropped(self, place: Sequence[slice]) -> "Problem":
        bounds = [part.indices(length)[:2] for part, length in zip(place, self.shape, strict=True)]
        steps = zip(self.steps, bounds, strict=True)
        return replace(
            self,
            shape=tuple(stop - start for start, stop in bounds),
            steps=tuple(s if s is None else s[start : stop - 1] for s, (start, stop) in steps),
            seen=(),
            wanted=None,
            memo={},
            guess=None if self.guess is None else self.guess[tuple(place)],
        )

    def in_window(
        self, window: Sequence[slice], observed: np.ndarray, to_fill: np.ndarray
    ) -> "Problem":
        """The facts about one window, from its masks. It spans any axis of class codes."""
        lead, wanted = (slice(None),) * (len(self.shape) - len(window)), observed | to_fill
        return replace(
            self.cropped((*lead, *window)),
            observed=int(np.count_nonzero(observed)),
            seen=tuple(slices_seen(observed)),
            wanted=None if wanted.all() else wanted,
        )

    def facts(self) -> list[Any]:
        """With the observed values and the domain, all that an estimate depends on."""
        symbols = self.symbols and vars(self.symbols)
        labels = list(map(str, self.dims)), self.shape, self.steps, self.times, self.dtype.name
        return [*labels, symbols, self.ordered, self.max_iter, self.tol, self.seed]

    def axis(self, dim: Hashable, role: str) -> int:
        """By name, which may have passed through JSON, or else by position."""
        names = list(map(str, self.dims))
        if str(dim) in names:
            return names.index(str(dim))
        if isinstance(dim, int) and 0 <= dim < len(names) - names.count(CODE_DIM):
            return dim + names.count(CODE_DIM)
        raise XtcError(f"{role} names {dim!r}, which is not among the dims {self.dims}.")


# Class maps are completed as vectors, along a first dim of this name.
CODE_DIM = "class code"


@dataclass(frozen=True)
class Method(ABC):
    """A frozen set of parameters, any of which may be left for the data to decide."""

    name: ClassVar[str]
    codes_classes: ClassVar[bool] = True  # or else it treats class codes as numbers

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise if the parameters do not fit the data."""

    @abstractmethod
    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        """`itemsize` is that of the float that matches the data."""

    @property
    def is_published(self) -> bool:
        """Whether it is an algorithm from a paper, whose estimate a user may want as it stands."""
        return False

    def as_choice(self) -> dict[str, Any]:
        """JSON that `method=` takes: the name, and the parameters that are not the defaults."""
        given = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }
        return {"name": self.name, **{name: _plain(value) for name, value in given.items()}}

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def as_dims(given: Any) -> tuple[Hashable, ...] | None:
    """From one dim or several."""
    if given is None:
        return None
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return (given,) if is_one else tuple(dict.fromkeys(given))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value


@dataclass(frozen=True)
class Iterative(Method):
    """A method that runs on an engine."""

    @abstractmethod
    def solver(self, problem: Problem) -> Solver[Any]: ...

    def check(self, problem: Problem) -> None:
        if self.is_published and len(problem.shape) < 2:
            raise XtcError(
                f"it has only one dimension, and {self.name} needs two or more. Leave the method "
                "out, or reshape it (to day × hour, say)."
            )
        self.solver(problem)

    @property
    def is_published(self) -> bool:
        return True

    @property
    def longest_bridge(self) -> float:
        """The most empty slices in a row that are better interpolated than left to the method."""
        return math.inf
