"""What a method is, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xtc.engine.loop import Solver
from xtc.symbols import Symbols


@dataclass(frozen=True)
class Problem:
    """The facts about a tensor, in data units. A solver sees (data − centre) / scale."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype  # the float that matches the precision of the data
    centre: float  # the observed mean
    scale: float  # the observed standard deviation
    observed: int
    symbols: Symbols | None
    ordered: bool  # False when the symbols are class codes
    max_iter: int | None
    tol: float | None
    seed: int


class Method(ABC):
    """A frozen set of parameters, any of which may be left for the data to decide."""

    name: ClassVar[str]

    @abstractmethod
    def _solver(self, problem: Problem) -> Solver[Any]: ...
