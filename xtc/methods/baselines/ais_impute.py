"""Accelerated and inexact Soft-Impute."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.kernels import cells
from xtc.methods.baselines.matrix import MatrixMethod, MatrixSolver
from xtc.methods.problem import Problem
from xtc.methods.proximal import State


@dataclass(frozen=True)
class AISImpute(MatrixMethod):
    """Soft-Impute with momentum, and with singular vectors from the power method.

    Minimises ½ ‖P_Ω(X − O)‖² + λ ‖X‖_* on one unfolding. With c counting the iterations since the
    objective last rose, an iteration is

        Y = X + (c − 1) / (c + 2) (X − X_before)
        X = SVT(Y + P_Ω(O − Y), λ)

    where SVT takes one power step from the last iteration's vectors. Source: Q. Yao and J. Kwok,
    "Accelerated and inexact soft-impute for large-scale matrix and tensor completion", IEEE TKDE
    31 (2019). The parameters are those of SoftImpute.
    """

    name: ClassVar[str] = "ais-impute"

    def solver(self, problem: Problem) -> "_Solver":
        return _Solver(self, problem)


class _Solver(MatrixSolver):
    svd = "randomized"

    def momentum(self, state: State, iteration: int) -> float:
        count = state.carried.get("course", (math.inf, 1))[1]
        return (count - 1) / (count + 2)

    def refined(
        self, engine: Engine, state: State, new: Tensor, iteration: int
    ) -> tuple[Tensor, State]:
        [spectrum], lam = state.spectra.values(), state.unit * self.excess(iteration)
        penalty = lam * np.sum(spectrum.values[: state.modes[0].rank] - lam)
        misfit = engine.reduce(cells.misfit, state.data, new)
        course = engine.apply(
            _course, misfit, float(penalty), *state.carried.get("course", (math.inf, 1))
        )
        return new, replace(state, carried={"course": course})


def _course(misfit: float, penalty: float, before: float, count: int) -> tuple[float, int]:
    """The objective, and c. A rise within float32 rounding is no reason to lose the momentum."""
    objective = misfit / 2 + penalty
    return objective, 1 if objective > before * (1 + 1e-6) else count + 1
