"""What is asked of a fit, and what comes of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from xtc.engine.loop import Outcome
from xtc.methods.base import Method
from xtc.methods.composite import Auto

TOO_FEW = (
    "too few cells are observed to calibrate an interval on, or samples. Leave interval and "
    "samples out."
)
USUAL_LEVEL = 0.9  # the coverage by which samples are scaled, if no interval is asked for


@dataclass
class Goal:
    """The keywords of `complete` that a search and its intervals depend on."""

    method: Method = field(default_factory=Auto)
    effort: str = "normal"
    snap: bool = True
    bounds: Any = None  # once checked, the least and the greatest fill
    is_bound_given: tuple[bool, bool] | None = None  # below and above, even as no bound at all
    interval: float | None = None
    samples: int | None = None
    # For an update: the store's calibration, and by dim the index there at which the data starts.
    calibration: Mapping[str, Any] | None = None
    origin: Mapping[str, int] = field(default_factory=dict)

    @property
    def level(self) -> float | None:
        """The coverage to calibrate for, if any."""
        return self.interval or (USUAL_LEVEL if self.samples else None)

    @property
    def is_calibrating(self) -> bool:
        return bool(self.level and not self.calibration)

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
    calibration: dict[str, Any] | None = None
    draws: Callable[..., Any] | None = None  # `Interpreter.draws`
