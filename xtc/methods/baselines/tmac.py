"""Tensor completion by parallel matrix factorization."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from xtc.engine.loop import Findings
from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.kernels import cells
from xtc.methods.baselines.common import Baseline, BaselineSolver, listed
from xtc.methods.baselines.factorization import Factorizer, Ranks
from xtc.methods.problem import Problem
from xtc.methods.proximal import State
from xtc.methods.weights import Weights, weights_by_mode


@dataclass(frozen=True)
class TMac(Baseline):
    """Alternating least squares on every unfolding at once.

    Minimises Σₙ γₙ/2 ‖Uₙ Vₙ − X₍ₙ₎‖², where Uₙ has rₙ columns, with X equal to the data where that
    is observed. An iteration is

        Uₙ = X₍ₙ₎ Vₙᵀ,  Vₙ = (Uₙᵀ Uₙ)⁺ Uₙᵀ X₍ₙ₎
        X = Σₙ γₙ foldₙ Uₙ Vₙ, on the gaps

    Source: Y. Xu, R. Hao, W. Yin and Z. Su, "Parallel matrix factorization for low-rank tensor
    completion", arXiv:1312.1254 (2013).

    Parameters
    ----------
    ranks
        rₙ: one for all dims, or one for each in order or by name. Left out, they grow from 1
        whenever the fit stalls, until it is exact or the observations support no more.
    weights
        γₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    centre, rank
        Whether to take the mean out first, and a cap on growth. See docs/baselines.md.
    """

    name: ClassVar[str] = "tmac"

    ranks: Ranks = None
    weights: Weights = None

    def solver(self, problem: Problem) -> "_Solver":
        return _Solver(self, problem)


class _Solver(BaselineSolver):
    def __init__(self, method: TMac, problem: Problem):
        gammas = weights_by_mode(method.weights, problem, skip_length_one=True)
        super().__init__(method, problem, gammas, {}, None)
        self.factorizer = Factorizer.of(problem, self.offset, gammas, method.ranks, method.rank)
        self.schedule = 0

    def start(self, engine: Engine, data: Tensor) -> State:
        x = engine.map(cells.zero_gaps, data)
        engine.compute(keep=[x])
        return State(data, x, x.alias(), 0.0)

    def step(self, engine: Engine, state: State, iteration: int) -> State:
        new, state = self.factorizer.step(engine, state, state.before, iteration)
        state = self.moved_to(engine, state, new, iteration)
        return replace(state, may_stop=self.factorizer.is_settled(state.carried))

    def parameters(self, state: State) -> dict[str, Any]:
        ranks = {n: mode.rank for n, mode in state.modes.items()}
        return {
            "ranks": listed(ranks, self.problem, 0),
            "weights": listed(self.weights, self.problem),
        }

    def findings(self, state: State) -> Findings:
        found = super().findings(state)
        if all(map(self.factorizer.is_full, self.weights)):
            found.warnings.append(
                "every rank is full, so the factors copy the gaps as they start and fill nothing. "
                "Give lower ranks, or leave them out."
            )
        return found
