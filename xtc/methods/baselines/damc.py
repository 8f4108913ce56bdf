"""Discrete-aware matrix completion, with the ℓ1 norm and with the smoothed ℓ0 norm."""

from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.kernels import discrete
from xtc.methods.baselines.matrix import MatrixMethod, MatrixSolver
from xtc.methods.problem import Problem
from xtc.methods.proximal import State

# A harder pull than the last derived threshold's would lock cells to the symbol they start near.
GENTLE = 1e-3


@dataclass(frozen=True)
class DaMCL1(MatrixMethod):
    """Accelerated Soft-Impute with an ℓ1 pull toward the alphabet {aₖ}.

    The objective is ½ ‖P_Ω(X − O)‖² + λ ‖X‖_* + ζ r(X) on one unfolding, where r sums |x − aₖ| over
    the gap cells and the symbols. Iteration t is

        Y = X + (t − 1) / (t + 2) (X − X_before)
        Z = prox_ζr(Y) on the gaps, and the data elsewhere
        X = SVT(Z, λ)

    Source: H. Iimori, G. Abreu, O. Taghizadeh and K. Ishibashi, "Discrete-aware matrix completion
    via proximal gradient", Asilomar Conference on Signals, Systems, and Computers (2020).

    Parameters
    ----------
    zeta
        ζ, in data units. Left out, a step moves no cell by more than a ten-thousandth of the
        data's spread. Without an alphabet there is no pull.
    lam, rows, centre, rank
        As for SoftImpute.
    """

    name: ClassVar[str] = "damc-l1"
    codes_classes: ClassVar[bool] = False

    zeta: float | None = None

    def solver(self, problem: Problem) -> MatrixSolver:
        return _L1(self, problem)


@dataclass(frozen=True)
class DaMCL0(DaMCL1):
    """Accelerated Soft-Impute with a smooth count of the gap cells that are off the alphabet {aₖ}.

    The objective is ½ ‖P_Ω(X − O)‖² + λ ‖X‖_* + ζ r(X) on one unfolding, where r sums
    d² / (d² + α), d = x − aₖ, over the gap cells and the symbols. Fractional programming bounds r
    by a quadratic at X, whose proximal step has a closed form:

        β²ₖ = α / ((X − aₖ)² + α)²,  B = Σ β²ₖ,  b = Σ aₖ β²ₖ
        Y = X + (t − 1) / (t + 2) (X − X_before)
        Z = (Y + 2ζ b) / (1 + 2ζ B) on the gaps, and the data elsewhere
        X = SVT(Z, λ)

    Source: N. Führling, K. Ando, G. Abreu, D. González G. and O. Gonsa, "Discrete aware matrix
    completion via convexized ℓ0-norm approximation", Asilomar Conference (2024).

    Parameters
    ----------
    zeta, alpha
        ζ and α, in squared data units. Left out, α is 0.1 times the squared spacing of the
        alphabet, and ζ is 0.001 α. Without an alphabet there is no pull.
    lam, rows, centre, rank
        As for SoftImpute.
    """

    name: ClassVar[str] = "damc-l0"

    alpha: float | None = None

    def solver(self, problem: Problem) -> MatrixSolver:
        return _L0(self, problem)


class _L1(MatrixSolver):
    def __init__(self, method: DaMCL1, problem: Problem):
        super().__init__(method, problem)
        self.symbols = problem.symbols and problem.symbols.rescaled(problem.centre, problem.scale)
        usual = GENTLE / 10 * problem.scale / self.symbols.size if self.symbols else 0.0
        self.zeta = usual if method.zeta is None else method.zeta

    def pulled(self, engine: Engine, state: State, y: Tensor, excess: float) -> Tensor:
        if not (self.symbols and self.zeta):
            return y
        strength = self.zeta / self.problem.scale / excess
        return engine.map(discrete.l1_prox, state.data, y, self.symbols, strength)

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"zeta": self.zeta}


class _L0(_L1):
    def __init__(self, method: DaMCL0, problem: Problem):
        super().__init__(method, problem)
        self.alpha = method.alpha or (0.1 * problem.symbols.step**2 if problem.symbols else 0.0)
        self.zeta = GENTLE * self.alpha if method.zeta is None else method.zeta

    def pulled(self, engine: Engine, state: State, y: Tensor, excess: float) -> Tensor:
        if not (self.symbols and self.zeta):
            return y
        settings = self.alpha / self.problem.scale**2, 2 * self.zeta / self.alpha / excess
        return engine.map(discrete.l0_prox, state.data, state.estimate, y, self.symbols, *settings)

    def parameters(self, state: State) -> dict[str, Any]:
        return super().parameters(state) | {"alpha": self.alpha or None}
