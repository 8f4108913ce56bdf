"""The adaptive model's iteration: learn the energy, then lower it."""

import math
import operator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xtc.engine.loop import Findings
from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import PerTile, Tensor
from xtc.errors import XtcError
from xtc.kernels import cells, discrete
from xtc.methods.adaptive.energy import Energy, learn
from xtc.methods.adaptive.multilevel import Level, Multilevel, levels_for
from xtc.methods.adaptive.smoothing import Smoother, fit_smoother
from xtc.methods.conjugate import Direction, descend
from xtc.methods.offsets import Offsets, fit_offsets, shifted
from xtc.methods.problem import CODE_DIM, Problem

if TYPE_CHECKING:
    from xtc.methods.adaptive import Adaptive

STEPS = 5  # of conjugate gradients, in each iteration
STIFF_STEPS = 60  # at most, for stiff smoothness alone: cheap steps, but many to cross a gap
STIFF_CODE_STEPS = 15  # a class is settled long before its vector is
# In a block with few iterations, learning again gains more than another step does.
BRIEF_STEPS, BRIEF_SMOOTH_STEPS = 2, 4
# Iterations for the floors to fall, at least, and for the pull to rise.
SCHEDULE, PULL_SCHEDULE = 12, 100
# Learning from its own fill for longer makes the model overfit, and wander where nothing is seen.
RELEARNING = 8
SETTLING = 100  # iterations allowed after the schedule
TOL = 1e-2
PULL, PULL_START = 0.3, 0.2
COARSE = 0.2  # an alphabet's spacing, in standard deviations of the data
OBSERVED_PER_INDEX = 30


def is_coarse(problem: Problem) -> bool:
    """Whether a pull has something to add, and enough data to tell it the right symbols."""
    is_rich = problem.observed >= OBSERVED_PER_INDEX * sum(problem.shape)
    return bool(is_rich and problem.symbols and problem.symbols.step > COARSE * problem.scale)


@recorded("adaptive")
@dataclass(frozen=True)
class _State:
    x: Tensor  # like `data`: transformed, less the level, and less the offsets if they are modelled
    data: Tensor
    wanted: Tensor | None
    offsets: Offsets
    smoother: Smoother
    energy: Energy | None = None
    direction: Direction | None = None
    change: float = math.inf
    may_stop: bool = False


class AdaptiveSolver:
    dtype = np.dtype(np.float32)

    def __init__(self, method: "Adaptive", problem: Problem):
        self.method, self.problem = method, problem
        self.smooth = (
            None if method.smooth is None else [problem.axis(d, "smooth") for d in method.smooth]
        )
        if method.sqrt and problem.least < 0:
            raise XtcError("sqrt=True needs numbers that are never negative. Leave it out.")
        self.zero = -problem.centre / problem.scale
        is_plain = not (method.noise or method.offsets or method.sqrt)
        usual = PULL if is_plain and is_coarse(problem) else 0.0
        self.pull = usual if method.pull is None else method.pull
        self.max_iter, self.schedule, self.tol = self._limits()
        self.steps = self._steps()
        self._levels: list[Level] | None = None

    def _limits(self) -> tuple[int, int, float]:
        """The most iterations, those of the schedule, and the tolerance."""
        method, given, tol = self.method, self.problem.max_iter, self.problem.tol
        if method.iterations and not tol:
            count = self.problem.iterations(method.iterations)
            return count, max(count - 1, 1), 0.0
        descent = max(SCHEDULE, round(-2 * math.log(method.detail)))
        schedule = method.iterations or (PULL_SCHEDULE if self.pull else descent)
        max_iter = given or schedule + SETTLING
        schedule = 0 if method.noise == 1 else min(schedule, 4 * max_iter // 5)
        return max_iter, schedule, TOL if tol is None else tol

    def _steps(self) -> range:
        """The least and the most steps of conjugate gradients in an iteration."""
        method, problem = self.method, self.problem
        if problem.is_in_memory:
            brief = BRIEF_SMOOTH_STEPS if method.smoothness == 1 else BRIEF_STEPS
            count = brief if method.iterations else STEPS
            return range(count, count)
        if method.smoothness == 1 and method.stiffness:
            return range(STEPS, STIFF_CODE_STEPS if CODE_DIM in problem.dims else STIFF_STEPS)
        return range(STEPS, STEPS)

    @property
    def _is_rough_start(self) -> bool:
        """Whether the offsets are only a start that the first steps will leave behind."""
        return self.problem.is_in_memory and not self.method.offsets

    def start(self, engine: Engine, data: Tensor) -> _State:
        data = self._transformed(engine, data)
        engine.compute(keep=[data])
        memo, key = self.problem.memo, (self.method.sqrt, self._is_rough_start)
        offsets = memo.get(key) or memo.setdefault(
            key, fit_offsets(engine, data, self.problem.steps, self._is_rough_start)
        )
        modelled = self._modelled(engine, offsets)
        smoother = Smoother({})
        if self.method.smoothness and self.method.noise < 1:
            if (key, self.method.smooth) not in memo:
                found = fit_smoother(engine, data, self.problem, offsets, self.smooth)
                memo[key, self.method.smooth] = found
            smoother = memo[key, self.method.smooth]
        data = engine.map(shifted, data, -1.0, offsets.level, *modelled)
        guess = engine.map(np.zeros_like, data)
        if not modelled:
            guess = engine.map(shifted, guess, 1.0, 0.0, *offsets.parts(engine))
        x = engine.map(cells.fill_gaps, data, guess)
        engine.compute(keep=[x, data])
        wanted = self.problem.wanted
        if wanted is not None:
            wanted = engine.load(np.broadcast_to(wanted, self.problem.shape))
        return _State(x, data, wanted, offsets, smoother)

    def step(self, engine: Engine, state: _State, iteration: int) -> _State:
        method, x = self.method, state.x
        if method.noise == 1:
            return replace(state, change=0.0, may_stop=True)
        progress = min((iteration - 1) / self.schedule, 1.0) if self.schedule else 1.0
        energy, is_learning = state.energy, iteration <= self.schedule + RELEARNING
        if is_learning or not energy:
            # Without multigrid, stiffness is slow in wide gaps, so it starts from the supple fit.
            stiffening = 1.0 if self.problem.is_in_memory else min(2 * progress, 1.0)
            energy = learn(
                engine,
                x,
                self.problem,
                state.smoother,
                energy.modes if energy else {},
                smoothness=method.smoothness,
                stiffness=method.stiffness * stiffening,
                detail=method.detail,
                progress=min(progress / 0.7, 1.0) if self.pull else progress,
            )
        diagonal, spring = energy.diagonal(engine), self._spring(engine, state, energy, progress)
        stiff, force = (spring and engine.map(operator.getitem, spring, n) for n in range(2))

        def apply(p: Tensor) -> Tensor:
            anchored = [engine.map(np.multiply, stiff, p)] if stiff else []
            return engine.map(cells.add, *energy.terms(engine, p), *anchored)

        image = engine.map(cells.add, *energy.terms(engine, x))
        residual = engine.map(_residual, image, force)
        scales = engine.map(_preconditioner, state.data, diagonal, stiff, bool(method.noise))
        del spring, force, image  # which only the first sweep needs
        held, multilevel = [stiff] if stiff else [], self._multilevel(engine, state, energy)
        new, direction = descend(
            engine, apply, x, residual, scales, state.direction, self.steps, held, multilevel
        )
        [(moved, count)] = engine.compute(
            engine.reduce(_movement, new, x, state.wanted), keep=[new]
        )
        change = math.sqrt(moved / count / max(state.offsets.variance, 1e-12))
        is_last = iteration == self.max_iter
        return replace(
            state,
            x=new,
            energy=energy,
            direction=direction,
            change=change,
            may_stop=progress == 1 and (is_last or not is_learning or change < self.tol / 10),
        )

    def _multilevel(self, engine: Engine, state: _State, energy: Energy) -> Multilevel | None:
        if not (self.problem.is_in_memory and state.smoother.edges):
            return None
        if self._levels is None:
            [self._levels] = engine.compute(
                engine.reduce(levels_for, state.data, state.smoother.weights)
            )
        anchor = self._trust(energy) if self.method.noise else energy.mean_diagonal
        return Multilevel(self._levels, energy, anchor) if self._levels else None

    def _trust(self, energy: Energy) -> float:
        """The stiffness of the tie to an observation."""
        return energy.mean_diagonal * (1 - self.method.noise) / self.method.noise

    def _spring(
        self, engine: Engine, state: _State, energy: Energy, progress: float
    ) -> Tensor | None:
        """What ties cells to the observations and to the alphabet: its stiffness and its force."""
        problem, noise, springs = self.problem, self.method.noise, []
        if noise:
            trust = self._trust(energy)
            springs.append(engine.map(_to_observations, state.data, state.x, trust))
        if self.pull and problem.symbols and progress > PULL_START:
            symbols = problem.symbols.rescaled(problem.centre, problem.scale)
            symbols = symbols.rescaled(state.offsets.level, 1.0)
            strength = self.pull * ((progress - PULL_START) / (1 - PULL_START)) ** 2
            unit = engine.map(discrete.spring, state.data, state.x, symbols, 0.1 * symbols.step**2)
            springs.append(engine.map(_scaled, unit, energy.diagonal(engine), strength))
        return engine.map(cells.add, *springs) if springs else None

    def _transformed(self, engine: Engine, x: Tensor) -> Tensor:
        return engine.map(_root, x, self.zero) if self.method.sqrt else x

    def _modelled(self, engine: Engine, offsets: Offsets) -> list[PerTile]:
        return offsets.parts(engine) if self.method.offsets else []

    def estimate(self, engine: Engine, state: _State) -> Tensor:
        modelled = self._modelled(engine, state.offsets)
        x = engine.map(shifted, state.x, 1.0, state.offsets.level, *modelled)
        return engine.map(_square, x, self.zero) if self.method.sqrt else x

    def findings(self, state: _State) -> Findings:
        smooth = [str(self.problem.dims[axis]) for axis in state.smoother.edges]
        used = vars(self.method) | self.method.as_choice() | {"smooth": smooth, "pull": self.pull}
        return Findings({name: value for name, value in used.items() if name != "name"}, [], [])


def _movement(new: np.ndarray, x: np.ndarray, wanted: np.ndarray | None) -> np.ndarray:
    """Land is left out: with nothing to hold it, it drifts long after the sea has settled."""
    if wanted is None:
        return np.array([cells.movement(new, x, 0.0)[0], x.size])
    return np.array([cells.movement(new * wanted, x * wanted, 0.0)[0], np.count_nonzero(wanted)])


def _root(x: np.ndarray, zero: float) -> np.ndarray:
    return np.sqrt(np.maximum(x - zero, 0))


def _square(x: np.ndarray, zero: float) -> np.ndarray:
    return np.maximum(x, 0) ** 2 + zero


def _to_observations(data: np.ndarray, x: np.ndarray, trust: float) -> np.ndarray:
    return trust * np.stack([data == data, cells.fill_gaps(data, x) - x])


def _scaled(spring: np.ndarray, diagonal: np.ndarray, strength: float) -> np.ndarray:
    return spring * (strength * diagonal)


def _residual(image: np.ndarray, force: np.ndarray | None) -> np.ndarray:
    return -image if force is None else force - image


def _preconditioner(
    data: np.ndarray, diagonal: np.ndarray, stiffness: np.ndarray | None, all_free: bool
) -> np.ndarray:
    total = diagonal if stiffness is None else diagonal + stiffness
    return 1 / total if all_free else np.isnan(data) / total
