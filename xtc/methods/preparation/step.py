"""What a step of preparation is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xtc.methods.problem import Problem


class Applied(NamedTuple):
    data: np.ndarray
    problem: Problem
    undo: Callable[[np.ndarray], np.ndarray]  # takes an estimate back


@dataclass(frozen=True)
class Step(ABC):
    """A reversible change. It learns what it needs from the data that it is applied to."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for item in fields(self):
            if isinstance(value := getattr(self, item.name), list):
                object.__setattr__(self, item.name, tuple(value))

    def check(self, problem: Problem) -> None:
        """Raise if it does not fit the data."""
        named = vars(self)
        for dim in (*named.get("dims", ()), *([named["dim"]] if "dim" in named else [])):
            problem.axis(dim, f"the step {self.name!r}")

    @abstractmethod
    def apply(self, data: np.ndarray, problem: Problem) -> Applied: ...

    def as_choice(self) -> dict[str, Any]:
        given = {key: list(v) if isinstance(v, tuple) else v for key, v in vars(self).items()}
        return {"name": self.name, **given}
