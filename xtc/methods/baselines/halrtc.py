"""High-accuracy low-rank tensor completion."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from xtc.engine.footprint import Footprint
from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.kernels import cells, vectors
from xtc.methods.baselines.common import Baseline, BaselineSolver, listed
from xtc.methods.problem import Problem
from xtc.methods.proximal import State
from xtc.methods.weights import Weights, weights_by_mode


@dataclass(frozen=True)
class HaLRTC(Baseline):
    """The sum of nuclear norms, by the alternating direction method of multipliers.

    Minimises Σₙ γₙ ‖Mₙ‖_* subject to Mₙ = X₍ₙ₎, with X equal to the data where that is observed.
    With the penalty ρ = 1/τ and the multipliers scaled to Uₙ = τ Yₙ, an iteration is

        Mₙ = foldₙ SVT((X + Uₙ)₍ₙ₎, γₙ τ)
        X = the mean of the Mₙ − Uₙ, on the gaps
        Uₙ = Uₙ + X − Mₙ

    until both X and the Uₙ have settled. Source: J. Liu, P. Musialski, P. Wonka and J. Ye, "Tensor
    completion for estimating missing values in visual data", IEEE TPAMI 35 (2013).

    Parameters
    ----------
    threshold
        τ, in data units. It sets the speed and not the optimum. Left out, it falls from near the
        largest singular value.
    weights
        γₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    centre, rank
        Whether to take the mean out first, and a cap for long modes. See docs/baselines.md.
    """

    name: ClassVar[str] = "halrtc"

    threshold: float | None = None
    weights: Weights = None

    def solver(self, problem: Problem) -> "_Solver":
        gammas = weights_by_mode(self.weights, problem, skip_length_one=True)
        return _Solver(self, problem, gammas, gammas, self.threshold)

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        need, modes = super().footprint(shape, itemsize), len(shape)
        return replace(need, tensors=need.tensors + 2 * modes, saved=1 + modes, sweeps=1 + modes)


class _Solver(BaselineSolver):
    descent, last_share = 15, 0.03

    def start(self, engine: Engine, data: Tensor) -> State:
        state, zero = super().start(engine, data), engine.map(np.zeros_like, data)
        engine.compute(keep=[zero])
        return replace(state, carried={f"dual {n}": zero for n in self.weights})

    def step(self, engine: Engine, state: State, iteration: int) -> State:
        state.before.release()
        rescale = self.excess(iteration) / self.excess(max(iteration - 1, 1))
        old, targets = state.carried, {}
        for n in self.weights:
            y = engine.map(vectors.combine, 1.0, state.estimate, rescale, old[f"dual {n}"])
            low_rank, state = self.thresholded(engine, state, y, iteration, only=n)
            targets[n] = engine.map(vectors.combine, 1.0, low_rank, -rescale, old[f"dual {n}"])
        new = engine.map(_mean_on_gaps, state.data, *targets.values())
        duals = {f"dual {n}": engine.map(np.subtract, new, target) for n, target in targets.items()}
        residuals = {
            f"residual {name}": engine.reduce(_distance, dual, rescale, old[name])
            for name, dual in duals.items()
        }
        state = self.moved_to(engine, replace(state, carried=duals | residuals), new, iteration)
        worst = max(state.carried[name] for name in residuals) / self.problem.observed
        return replace(state, carried=duals, change=max(state.change, math.sqrt(worst)))

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"weights": listed(self.weights, self.problem)}


def _mean_on_gaps(data: np.ndarray, *targets: np.ndarray) -> np.ndarray:
    return cells.fill_gaps(data, cells.add(*targets) / len(targets))


def _distance(new: np.ndarray, rescale: float, old: np.ndarray) -> float:
    return cells.movement(new, rescale * old, 0.0)[0]
