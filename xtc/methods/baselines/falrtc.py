"""Fast low-rank tensor completion."""

from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.methods.baselines.common import Baseline, BaselineSolver, listed
from xtc.methods.problem import Problem
from xtc.methods.proximal import State
from xtc.methods.weights import Weights, weights_by_mode


@dataclass(frozen=True)
class FaLRTC(Baseline):
    """Accelerated gradient descent on the smoothed sum of nuclear norms.

    Minimises Σₙ γₙ ‖X₍ₙ₎‖_*, with X equal to the data where that is observed. Each norm becomes
    Nesterov's max ⟨X₍ₙ₎, Y⟩ − μ/2 ‖Y‖² over ‖Y‖₂ ≤ 1, whose gradient is (X₍ₙ₎ − SVT(X₍ₙ₎, μ)) / μ.
    The sum's gradient has the Lipschitz constant 1/μ, so iteration t is

        Z = X + (t − 1) / (t + 2) (X − X_before)
        X = Z − μ ∇f(Z) = Σₙ γₙ foldₙ SVT(Z₍ₙ₎, μ), on the gaps

    Source: J. Liu, P. Musialski, P. Wonka and J. Ye, "Tensor completion for estimating missing
    values in visual data", IEEE TPAMI 35 (2013).

    Parameters
    ----------
    mu
        μ, in data units, held fixed. Left out, it falls geometrically from near the largest
        singular value and then as 1/t, so that the run ends at the unsmoothed optimum.
    weights
        γₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    centre, rank
        Whether to take the mean out first, and a cap for long modes. See docs/baselines.md.
    """

    name: ClassVar[str] = "falrtc"

    mu: float | None = None
    weights: Weights = None

    def solver(self, problem: Problem) -> "_Solver":
        gammas = weights_by_mode(self.weights, problem, skip_length_one=True)
        return _Solver(self, problem, gammas, dict.fromkeys(gammas, 1.0), self.mu)


class _Solver(BaselineSolver):
    threshold_name = "mu"

    def excess(self, iteration: int) -> float:
        tightening = min((self.schedule + 1) / iteration, 1) if self.given is None else 1
        return super().excess(iteration) * tightening

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"weights": listed(self.weights, self.problem)}
