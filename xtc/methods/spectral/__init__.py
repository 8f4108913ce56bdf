"""The spectral model. docs/spectral.md gives its mathematics."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from xtc.engine.loop import Outcome
from xtc.errors import XtcError, require_integer
from xtc.methods.adaptive import Adaptive
from xtc.methods.adaptive.smoothing import ordered_axes
from xtc.methods.base import Fitter, InMemory, Method, as_dims, as_lengths, finished
from xtc.methods.problem import Problem
from xtc.methods.spectral.solver import fill_windows

MOST_AXES = 3
MOST_VARIABLES, CELLS_FOR_A_VARIABLE = 400, 4  # or else the slices are filled one by one
USUAL_START = Adaptive(smoothness=0.8, stiffness=0.9, pull=0.0, iterations=12)


@dataclass(frozen=True)
class Spectral(InMemory):
    """The most likely fill of a stationary Gaussian field, whose spectrum is learnt from the data.

    Each round smooths the periodogram of the current fill, and then minimises

        Σ_f x̂(f)ᴴ S(f)⁻¹ x̂(f)

    over the gaps by conjugate gradients. For several variables S is their cross-spectral matrix.

    Parameters
    ----------
    along
        The dims along which the field is stationary. Left out, the three longest that have an
        order. The slices of the other dims, such as bands or stations, are its variables.
    window
        Lengths by dim. Windows that overlap each learn their own spectrum, and are blended.
    covariates
        Names of other variables in the Dataset, which join the cross-spectrum.
    start
        The method whose fill is the first to learn from. Left out, a brief adaptive fit.
    rounds
        Of learning and solving.
    steps
        Of conjugate gradients, in each round.
    """

    name: ClassVar[str] = "spectral"

    along: Sequence[Hashable] | None = None
    window: Mapping[Hashable, int] | None = None
    covariates: Sequence[Hashable] = ()
    start: Method | None = None
    rounds: int = 2
    steps: int = 16

    def __post_init__(self) -> None:
        self._set("along", as_dims(self.along))
        self._set("window", as_lengths("window", self.window))
        self._set("covariates", tuple(map(str, as_dims(self.covariates) or ())))
        for name in ("rounds", "steps"):
            self._set(name, require_integer(name, getattr(self, name), 1))
        if self.start is not None and not (
            isinstance(self.start, Method) and self.start.is_settled
        ):
            raise XtcError(
                f"start={self.start!r} is not valid. Give a method object, such as xtc.Adaptive()."
            )

    @property
    def parts(self) -> list[Method]:
        return [self.start or USUAL_START]

    def check(self, problem: Problem) -> None:
        super().check(problem)
        axes = self.axes(problem)
        if strays := [d for d in self.window or () if problem.axis(d, "window") not in axes]:
            raise XtcError(f"window names {strays[0]!r}, which along does not. Add it to along.")
        if not axes:
            raise XtcError(
                "the spectral model needs a dim with an order, of length 5 or more. Name one with "
                "xtc.Spectral(along=...), or leave the method out."
            )

    def axes(self, problem: Problem) -> list[int]:
        """Time first, as the preconditioner expects."""
        axes = ordered_axes(problem)[:MOST_AXES]
        if self.along is not None:
            axes = [problem.axis(dim, "along") for dim in self.along]
        axes = [axis for axis in axes if problem.shape[axis] > 1]
        if len(axes) > 2 and not set(axes) & set(problem.times):
            shortest = min(axes, key=lambda axis: problem.shape[axis])
            return sorted(axes, key=lambda axis: (axis != shortest, axis))
        return sorted(axes, key=lambda axis: (axis not in problem.times, axis))

    def run(self, fitter: Fitter) -> Outcome:
        problem, [first] = fitter.problem, self.parts
        if not (axes := self.axes(problem)):  # as in a thin block at the tensor's end
            return fitter.fit(first)
        order = [*(n for n in range(len(problem.shape)) if n not in axes), *axes]
        shape = [problem.shape[axis] for axis in axes]
        brief = USUAL_START
        if isinstance(first, Adaptive) and not first.offsets:  # other fields are much like it
            brief = replace(brief, smoothness=first.smoothness, smooth=first.smooth)
        fields = [
            (fitter, first),
            *((fitter.of_covariate(n), brief) for n in self.covariates),
        ]

        def arranged(arrays: Sequence[np.ndarray]) -> np.ndarray:
            full = [np.broadcast_to(each, problem.shape).transpose(order) for each in arrays]
            return np.ascontiguousarray(np.stack([each.reshape(-1, *shape) for each in full], 1))

        start = arranged([each.fit(method).estimate for each, method in fields])
        data = arranged([each.data for each, _ in fields])
        gaps = np.isnan(data)
        start = np.where(gaps, start, data)
        is_joint = len(start) <= min(MOST_VARIABLES, math.prod(shape) / CELLS_FOR_A_VARIABLE)
        if is_joint := is_joint and not self.covariates:
            start, gaps = (each.reshape(1, -1, *shape) for each in (start, gaps))
        lengths = {problem.axis(dim, "window"): n for dim, n in (self.window or {}).items()}
        window = tuple(min(lengths.get(a, n), n) for a, n in zip(axes, shape, strict=True))
        spacings = [np.diff(problem.positions(axis)) for axis in axes]
        rounds = problem.iterations(self.rounds)
        found, history = fill_windows(start, gaps, spacings, window, rounds, self.steps)
        found = (found[0] if is_joint else found[:, 0]).reshape([problem.shape[n] for n in order])
        used: dict[str, Any] = replace(self, start=None).as_choice()
        used |= {"along": [str(problem.dims[axis]) for axis in axes], "rounds": rounds}
        return finished(np.ascontiguousarray(found.transpose(np.argsort(order))), used, history)
