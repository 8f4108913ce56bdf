"""What a method is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol

import numpy as np

from xtc.engine.footprint import FACTOR_COPIES, Footprint
from xtc.engine.loop import Findings, Outcome, Solver
from xtc.errors import XtcError, require_integer
from xtc.methods.problem import Problem

IN_MEMORY_TENSORS, COVARIATE_TENSORS = 20, 22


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

    @property
    def is_settled(self) -> bool:
        """Whether it can be fitted as it stands, and so be a part of another."""
        return True

    @property
    def parts(self) -> list["Method"]:
        """The methods that it is made of."""
        return []

    @property
    def needs_memory(self) -> bool:
        """Whether it runs only on a NumPy array, so that a large tensor must be cut into blocks."""
        return any(part.needs_memory for part in self.parts)

    @property
    def prefers_memory(self) -> bool:
        """Whether it is to be given a NumPy array, if there is room for one."""
        return self.needs_memory or any(part.prefers_memory for part in self.parts)

    @property
    def needed_covariates(self) -> list[str]:
        names = [name for part in self.parts for name in part.needed_covariates]
        return list(dict.fromkeys([*getattr(self, "covariates", ()), *names]))

    @property
    def goes_by_position(self) -> bool:
        """Whether a parameter names a dim by its number."""
        named = (getattr(self, name, None) for name in ("smooth", "along", "window"))
        dims = [dim for given in named for dim in as_dims(given) or ()]
        return any(isinstance(d, int) for d in dims) or any(p.goes_by_position for p in self.parts)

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


def as_lengths(name: str, given: Any) -> dict[Hashable, int] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise XtcError(f"{name}={given!r} is not valid. Give {{dim: length}}.")
    return {dim: require_integer(name, length, 4) for dim, length in given.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Method):
        return value.as_choice()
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


class Fitter(Protocol):
    """Fits methods to one standardised float32 array, each at most once."""

    data: np.ndarray  # with NaN in its gaps
    problem: Problem

    def fit(self, method: Method) -> Outcome: ...

    def on(self, data: np.ndarray, problem: Problem) -> "Fitter":
        """Another, for data that is derived from this."""

    def after(self, step: Any) -> tuple["Fitter", Callable[[np.ndarray], np.ndarray]]:
        """The one for the data after a step of preparation, and what undoes the step."""

    def of_covariate(self, name: Hashable) -> "Fitter": ...


@dataclass(frozen=True)
class InMemory(Method):
    """A method that works on a whole NumPy array: a small tensor, or a block of a large one."""

    @abstractmethod
    def run(self, fitter: Fitter) -> Outcome: ...

    def check(self, problem: Problem) -> None:
        problem.require_covariates(self.needed_covariates)
        for part in self.parts:
            part.check(problem)

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        return in_memory_footprint(shape, len(self.needed_covariates))

    @property
    def needs_memory(self) -> bool:
        return True


def in_memory_footprint(shape: tuple[int, ...], covariates: int) -> Footprint:
    """Enough for the spectral model after a chain of steps, which is the most demanding."""
    matrices = FACTOR_COPIES * 8 * min(max(shape), 1024) ** 2
    tensors = IN_MEMORY_TENSORS + COVARIATE_TENSORS * min(covariates, 3) + covariates
    return Footprint(shape, 4, tensors, 1, 1, 0, matrices, can_spill=False)


def finished(
    estimate: np.ndarray, used: Mapping[str, Any], history: Sequence[float] = (0.0,)
) -> Outcome:
    """Of a method that runs a set number of rounds. `used` is like its choice."""
    parameters = {"model": used["name"]} | {k: v for k, v in used.items() if k != "name"}
    findings = Findings(parameters, [], [])
    return Outcome(
        estimate, False, list(history), findings, len(history), 0.0, "in-memory", "float32"
    )
