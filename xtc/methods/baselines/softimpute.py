"""Soft-Impute."""

from dataclasses import dataclass
from typing import ClassVar

from xtc.methods.baselines.matrix import MatrixMethod, MatrixSolver
from xtc.methods.problem import Problem
from xtc.methods.proximal import State


@dataclass(frozen=True)
class SoftImpute(MatrixMethod):
    """Matrix completion by repeated singular value thresholding.

    Minimises ½ ‖P_Ω(X − O)‖² + λ ‖X‖_* on one unfolding. An iteration is

        X = SVT(X + P_Ω(O − X), λ)

    Source: R. Mazumder, T. Hastie and R. Tibshirani, "Spectral regularization algorithms for
    learning large incomplete matrices", Journal of Machine Learning Research 11 (2010).

    Parameters
    ----------
    lam
        λ, in data units. Left out, it falls from near the largest singular value.
    rows
        The dims that make the unfolding's rows. Left out, it is the most nearly square one.
    centre, rank
        Whether to take the mean out first, and a cap for a long side. See docs/baselines.md.
    """

    name: ClassVar[str] = "softimpute"

    def solver(self, problem: Problem) -> "_Solver":
        return _Solver(self, problem)


class _Solver(MatrixSolver):
    descent = 300  # with no momentum, the iterates can follow only a slow fall

    def momentum(self, state: State, iteration: int) -> None:
        return None
