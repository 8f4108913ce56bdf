"""What is asked of a fit, and what comes of it."""

import math
from dataclasses import dataclass, field
from typing import Any

from xtc.engine.loop import Outcome
from xtc.methods.base import Method
from xtc.methods.composite import Auto

TOO_FEW = "too few cells are observed to calibrate an interval on. Leave interval out."


@dataclass
class Goal:
    """The keywords of `complete` that a search and its intervals depend on."""

    method: Method = field(default_factory=Auto)
    effort: str = "normal"
    snap: bool = True
    bounds: Any = None  # once checked, the least and the greatest fill
    is_bound_given: tuple[bool, bool] | None = None  # below and above, even as no bound at all
    interval: float | None = None

    @property
    def is_fast(self) -> bool:
        return self.effort == "fast"

    @property
    def lifted_sides(self) -> list[int]:
        """Those, 0 below and 1 above, on which the data's own limit is not to hold."""
        sides = enumerate(zip(self.is_bound_given or (), self.bounds, strict=False))
        return [side for side, (is_given, bound) in sides if is_given and math.isinf(bound)]


@dataclass(frozen=True)
class Estimation:
    """A variable's fill, with the choice and the evidence behind it."""

    arrays: dict[str, Any]  # as `Finisher.arrays` gives them
    outcome: Outcome
    choice: Method
    holdout: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    layout: dict[str, Any] | None = None
    is_deferred: bool = False  # the arrays are lazy, and fit each block as it is read
