"""The iteration that DaLRTC and most of its relatives share: step ahead, then threshold.

    X = Σₙ wₙ foldₙ SVT(unfoldₙ Y, τₙ),  where Y is the data, with an extrapolated X in the gaps

Solvers work in units of the data's spread, about its mean. Scaling leaves the iterates as they
are, and `offset` puts the mean back wherever the mathematics sees it.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from xtc.engine.footprint import FACTOR_COPIES, Footprint
from xtc.engine.grid import short_side
from xtc.engine.loop import Findings
from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Deferred, Tensor
from xtc.kernels import cells
from xtc.kernels.unfolded import Shape, Side
from xtc.methods.problem import Problem
from xtc.methods.spectra import Spectrum
from xtc.methods.thresholding import LONGEST_SWITCHED, SPARE_COLUMNS, ModeSummary, Svd, Thresholder

MAX_ITER = 500
FIRST_SHARE = 0.5  # of the largest singular value, where a derived threshold starts
DERIVED_RANK_CAP = 256


@recorded("proximal")
@dataclass(frozen=True)
class State:
    data: Tensor
    estimate: Tensor
    before: Tensor
    unit: float  # τₙ is this, times the mode's share, times the schedule's excess
    spectra: dict[Side, Spectrum] = field(default_factory=dict)
    modes: dict[int, ModeSummary] = field(default_factory=dict)
    carried: dict[str, Any] = field(default_factory=dict)  # a method's own
    change: float = math.inf
    may_stop: bool = False


class ProximalSolver:
    """A subclass sets these, and overrides `momentum`, `pulled`, `refined` or `carry` at will."""

    dtype: np.dtype
    tol: float
    descent = 50  # iterations for a derived threshold to fall
    last_share = 5e-4  # and where it ends
    level = 0.0  # added to X in the stopping rule's ‖X‖

    def __init__(
        self,
        problem: Problem,
        thresholder: Thresholder,
        weights: Mapping[int, float],
        shares: Mapping[int, float],
        given: float | None,
    ):
        """`given` is the unit of the thresholds in data units, or None to derive it."""
        self.problem, self.thresholder = problem, thresholder
        self.weights, self.shares, self.given = weights, shares, given
        self.max_iter = problem.max_iter or MAX_ITER
        self.schedule = min(self.descent, 3 * self.max_iter // 4) if given is None else 0

    def start(self, engine: Engine, data: Tensor) -> State:
        x = engine.map(cells.zero_gaps, data)
        state = State(data, x, x, (self.given or 0) / self.problem.scale)
        [carried] = self._settled(engine, self.carry(engine, state, x), x)
        state = replace(state, before=x.alias(), carried=carried)
        if self.given is not None:
            return state
        about_the_mean = replace(self.thresholder, offset=0.0)
        found = about_the_mean.analyse(engine, x, dict.fromkeys(self.weights, math.inf), {}, 0)
        spectra = {side: analysis.spectrum for side, analysis in found.items()}
        top = max(float(spectrum.values[0]) for spectrum in spectra.values())
        return replace(
            state, spectra=spectra, unit=self.last_share * top / max(self.shares.values())
        )

    def step(self, engine: Engine, state: State, iteration: int) -> State:
        x, theta = state.estimate, self.momentum(state, iteration)
        y = engine.map(cells.extrapolate, state.data, x, state.before, theta or 0.0)
        y = self.pulled(engine, state, y, self.excess(iteration))
        state.before.release()
        new, state = self.thresholded(engine, state, y, iteration)
        new, state = self.refined(engine, state, new, iteration)
        state = self.moved_to(engine, state, new, iteration)
        return state if theta is None else replace(state, before=x)

    def excess(self, iteration: int) -> float:
        """How far a derived threshold still is above its last value."""
        to_go = max(self.schedule - iteration + 1, 0) / max(self.schedule, 1)
        return (FIRST_SHARE / self.last_share) ** to_go

    def momentum(self, state: State, iteration: int) -> float | None:
        """None for a method that never has any."""
        return (iteration - 1) / (iteration + 2)

    def pulled(self, engine: Engine, state: State, y: Tensor, excess: float) -> Tensor:
        """Y, drawn toward the alphabet."""
        return y

    def thresholded(
        self, engine: Engine, state: State, y: Tensor, iteration: int, only: int | None = None
    ) -> tuple[Tensor, State]:
        """The weighted sum over the modes, or the one mode's own thresholding. Uses up `y`."""
        weights = self.weights if only is None else {only: 1.0}
        thresholds = {n: self.shares[n] * state.unit * self.excess(iteration) for n in weights}
        found = self.thresholder.analyse(engine, y, thresholds, state.spectra, iteration)
        new = self.thresholder.shrink(engine, y, found, weights, thresholds)
        y.release()
        spectra = {side: analysis.spectrum for side, analysis in found.items()}
        modes = {
            n: self.thresholder.summary(found[self.thresholder.side(n)], threshold)
            for n, threshold in thresholds.items()
        }
        return new, replace(state, spectra=state.spectra | spectra, modes=state.modes | modes)

    def refined(
        self, engine: Engine, state: State, new: Tensor, iteration: int
    ) -> tuple[Tensor, State]:
        """A second half of the iteration."""
        return new, state

    def carry(self, engine: Engine, state: State, new: Tensor) -> dict[str, Any]:
        """What to keep for the next iteration. What is deferred is computed along with `new`."""
        return state.carried

    def moved_to(self, engine: Engine, state: State, new: Tensor, iteration: int) -> State:
        movement = engine.reduce(cells.movement, new, state.estimate, self.level)
        carried, (moved, size) = self._settled(
            engine, self.carry(engine, state, new), new, movement
        )
        return replace(
            state,
            estimate=new,
            before=new.alias(),
            carried=carried,
            change=math.sqrt(moved / size) if size else float(moved > 0),
            may_stop=iteration > self.schedule,
        )

    @staticmethod
    def _settled(engine: Engine, carried: dict[str, Any], x: Tensor, *more: Deferred) -> list[Any]:
        small = {name: item for name, item in carried.items() if isinstance(item, Deferred)}
        tensors = [item for item in carried.values() if isinstance(item, Tensor)]
        values = engine.compute(*small.values(), *more, keep=[x, *tensors])
        return [carried | dict(zip(small, values, strict=False)), *values[len(small) :]]

    def estimate(self, engine: Engine, state: State) -> Tensor:
        return state.estimate

    def findings(self, state: State) -> Findings:
        """With no parameters yet."""
        names = {n: self.thresholder.name(n, self.problem.dims) for n in state.modes}
        warnings = []
        if capped := [names[n] for n, mode in state.modes.items() if mode.capped]:
            warnings.append(
                f"the rank cap of {self.thresholder.cap} cut the spectrum short along "
                f"{', '.join(capped)}, so the fill lacks fine detail. Raise the method's rank, as "
                "in xtc.DaLRTC(rank=...)."
            )
        if not self.problem.ordered:
            warnings.append(
                "the alphabet is unordered, but this method treats class codes as numbers, so the "
                "result depends on how the classes are numbered."
            )
        modes = [{"dim": names[n], **asdict(mode)} for n, mode in state.modes.items()]
        return Findings({}, modes, warnings)


def footprint(shape: Shape, itemsize: int, svd: Svd, cap: float) -> Footprint:
    joined = {"exact": math.inf, "randomized": 0, "auto": LONGEST_SWITCHED}[svd]
    sides = {short_side(shape, mode) for mode in range(len(shape))}
    rows = [math.prod(shape[axis] for axis in side) for side in sides]
    sizes = [(n, n if n <= joined else min(n, cap + SPARE_COLUMNS)) for n in rows]
    factors = FACTOR_COPIES * 8 * max(n * width for n, width in sizes)
    sketches = sum(width / n for n, width in sizes if width < n)
    return Footprint(shape, itemsize, 3.25 + 8 * sketches, 2, 2, joined, int(factors))
