"""Simple low-rank tensor completion."""

from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.methods.baselines.common import Baseline, BaselineSolver, listed
from xtc.methods.problem import Problem
from xtc.methods.proximal import State
from xtc.methods.weights import Weights, weights_by_mode


@dataclass(frozen=True)
class SiLRTC(Baseline):
    """Block coordinate descent on a relaxed sum of nuclear norms.

    Minimises Σₙ γₙ ‖Mₙ‖_* + 1/(2τ) ‖X₍ₙ₎ − Mₙ‖² over X and the Mₙ, with X equal to the data where
    that is observed. So every mode has the penalty β = 1/τ, and an iteration is

        Mₙ = SVT(X₍ₙ₎, γₙ τ)
        X = the mean of the foldₙ Mₙ, on the gaps

    Source: J. Liu, P. Musialski, P. Wonka and J. Ye, "Tensor completion for estimating missing
    values in visual data", IEEE TPAMI 35 (2013).

    Parameters
    ----------
    threshold
        τ, in data units. Left out, it falls from near the largest singular value.
    weights
        γₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    centre, rank
        Whether to take the mean out first, and a cap for long modes. See docs/baselines.md.
    """

    name: ClassVar[str] = "silrtc"

    threshold: float | None = None
    weights: Weights = None

    def solver(self, problem: Problem) -> "_Solver":
        gammas = weights_by_mode(self.weights, problem, skip_length_one=True)
        equal = dict.fromkeys(gammas, 1 / len(gammas))
        return _Solver(self, problem, equal, gammas, self.threshold)


class _Solver(BaselineSolver):
    descent = 300  # with no momentum, the iterates can follow only a slow fall

    def momentum(self, state: State, iteration: int) -> None:
        return None

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"weights": listed(self.shares, self.problem)}
