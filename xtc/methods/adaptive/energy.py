"""The model's quadratic form, as learnt from the current estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xtc.engine.operations import Engine
from xtc.engine.records import recorded
from xtc.engine.tensors import Tensor
from xtc.kernels import vectors
from xtc.methods.adaptive import precisions
from xtc.methods.adaptive.precisions import Dense, Thin
from xtc.methods.adaptive.smoothing import Smoother
from xtc.methods.problem import Problem


@recorded("energy")
@dataclass(frozen=True)
class Energy:
    """A = Σₙ Wₙ ×ₙ + scale S ⊗ₘ Cₘ."""

    modes: dict[int, Dense | Thin]
    couplings: dict[int, Dense]
    smoother: Smoother
    stiffness: float
    scale: float

    def terms(self, engine: Engine, x: Tensor) -> list[Tensor]:
        """The parts of A x."""
        modes, terms = dict(self.modes), []
        if bulk := sum(mode.bulk for mode in modes.values() if isinstance(mode, Thin)):
            for axis, mode in self.modes.items():
                if isinstance(mode, Dense):  # which carries it for free
                    eye = np.eye(len(mode.matrix), dtype=np.float32)
                    modes[axis] = Dense(mode.matrix + bulk * eye)
                    break
            else:
                terms.append(engine.map(np.multiply, x, bulk))
        terms += [mode.term(engine, x, axis) for axis, mode in modes.items()]
        if self.scale:
            rough = self.smoother.apply(engine, x, self.stiffness, self.scale)
            for axis, coupling in self.couplings.items():
                rough = coupling.term(engine, rough, axis)
            terms.append(rough)
        return terms

    def diagonal(self, engine: Engine) -> Tensor:
        added, multiplied = (
            [engine.along(axis, part.diagonal) for axis, part in parts.items()]
            for parts in (self.modes, self.couplings)
        )
        smooth = self.scale * self.smoother.diagonal(self.stiffness)
        return engine.map(_diagonal, smooth, len(added), *added, *multiplied)

    @property
    def mean_diagonal(self) -> float:
        coupled = math.prod(coupling.diagonal.mean() for coupling in self.couplings.values())
        smooth = self.scale * self.smoother.diagonal(self.stiffness) * coupled
        return float(smooth + sum(mode.diagonal.mean() for mode in self.modes.values()))

    def of_bump(self, profiles: Mapping[int, np.ndarray]) -> float:
        """⟨φ, A φ⟩ / ⟨φ, φ⟩ at a typical place, where φ has a profile along each smooth axis."""
        coupled = math.prod(coupling.diagonal.mean() for coupling in self.couplings.values())
        smooth = self.scale * self.smoother.of_bump(profiles, self.stiffness) * coupled
        point = np.ones(1)
        return float(smooth + sum(m.of_bump(profiles.get(n, point)) for n, m in self.modes.items()))


def _diagonal(smooth: float, added: int, *parts: np.ndarray) -> np.ndarray:
    return np.asarray(sum(parts[:added], math.prod(parts[added:], start=np.float32(smooth))))


def learn(
    engine: Engine,
    x: Tensor,
    problem: Problem,
    smoother: Smoother,
    earlier: Mapping[int, Dense | Thin],
    *,
    smoothness: float,
    stiffness: float,
    detail: float,
    progress: float,
) -> Energy:
    """As `progress` goes from 0 to 1, the floors under the covariances fall from 1."""
    shape = problem.shape
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    ordered = [steps is not None for steps in problem.steps]
    floor, weight = detail**progress, (1 - smoothness) / len(axes)
    modes, couplings = {}, {}
    for axis in axes if weight else ():
        if shape[axis] <= precisions.LONGEST_DENSE:
            modes[axis] = engine.apply(
                precisions.dense, engine.gram(x, (axis,)), floor, ordered[axis], weight
            )
        else:
            sketch = engine.sketch(x, engine.project(x, (axis,), _basis(earlier, axis, problem)))
            energy = engine.reduce(vectors.dots, x, x, x)
            modes[axis] = engine.apply(precisions.thin, *sketch, energy, floor, weight)
    rough = smoother.apply(engine, x, stiffness, 1.0) if smoothness else x
    for axis in axes if smoothness else ():
        if axis not in smoother.edges and shape[axis] <= precisions.LONGEST_DENSE:
            # Couplings multiply, so they need a higher floor than modes, the more so when long.
            coupled_floor = min(shape[axis] / 60, 0.25) ** progress
            gram = engine.gram(x, (axis,), rough)
            couplings[axis] = engine.apply(precisions.dense, gram, coupled_floor, False, 1.0)
    (roughness, size), *learnt = engine.compute(
        engine.reduce(vectors.dots, x, rough, x), *modes.values(), *couplings.values(), keep=[x]
    )
    # Each term costs its own weight at the current estimate, whatever its units.
    scale = smoothness * size / max(roughness, 1e-6 * size) if size else smoothness
    return Energy(
        dict(zip(modes, learnt, strict=False)),
        dict(zip(couplings, learnt[len(modes) :], strict=True)),
        smoother,
        stiffness,
        float(scale),
    )


def _basis(earlier: Mapping[int, Dense | Thin], axis: int, problem: Problem) -> np.ndarray:
    if isinstance(mode := earlier.get(axis), Thin):
        return mode.vectors
    rng = np.random.default_rng([problem.seed, axis])
    return np.linalg.qr(rng.standard_normal((problem.shape[axis], precisions.THIN_RANK)))[0]
