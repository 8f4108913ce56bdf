"""The mixture of nuclear norms and matrix factorization, smooth and not."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from xtc.engine.footprint import Footprint
from xtc.engine.loop import Findings
from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.errors import XtcError
from xtc.methods.baselines.common import Baseline, BaselineSolver, listed
from xtc.methods.baselines.factorization import Factorizer, Ranks
from xtc.methods.problem import CODE_DIM, Problem
from xtc.methods.proximal import State
from xtc.methods.weights import Weights, weights_by_mode


@dataclass(frozen=True)
class SLRTC(Baseline):
    """A nuclear norm on the modes in A, and a factorization on the rest, B.

    The objective is Σ_A γₙ ‖X₍ₙ₎‖_* + Σ_B γₙ/2 ‖Uₙ Vₙ − X₍ₙ₎‖², with X equal to the data where that
    is observed. An iteration takes a FaLRTC step on the first sum and a TMac step on the second:

        Z = X + (t − 1) / (t + 2) (X − X_before)
        Z = Σ_A γₙ foldₙ SVT(Z₍ₙ₎, τ) / Σ_A γₙ, on the gaps
        X = Σ_B γₙ foldₙ Uₙ Vₙ / Σ_B γₙ on the gaps, with Uₙ and Vₙ fitted to Z₍ₙ₎

    Source: S. Gao and Q. Fan, "A mixture of nuclear norm and matrix factorization for tensor
    completion", Journal of Scientific Computing 75 (2018).

    Parameters
    ----------
    nuclear
        The dims in A. Left out, the second.
    ranks
        For the dims in B: one for all, or one for each dim in order or by name, of which those in
        A are not used. Left out, they grow as TMac's do.
    threshold
        τ, in data units. Left out, it falls from near the largest singular value.
    weights
        γₙ, in the order of the dims or by their names. Equal if left out.
    centre, rank
        Whether to take the mean out first, and a cap for long modes. See docs/baselines.md.
    """

    name: ClassVar[str] = "slrtc"

    nuclear: Sequence[Hashable] | None = None
    ranks: Ranks = None
    threshold: float | None = None
    weights: Weights = None

    def solver(self, problem: Problem) -> "_Smooth":
        return _Smooth(self, problem)

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        return replace(super().footprint(shape, itemsize), sweeps=3)


@dataclass(frozen=True)
class NSLRTC(SLRTC):
    """SLRTC's objective, parameters and source, with SiLRTC's step in place of FaLRTC's:

    Z = the mean over A of foldₙ SVT(X₍ₙ₎, γₙ τ / Σ_A γₙ), on the gaps
    X = Σ_B γₙ foldₙ Uₙ Vₙ / Σ_B γₙ on the gaps, with Uₙ and Vₙ fitted to Z₍ₙ₎
    """

    name: ClassVar[str] = "nslrtc"

    def solver(self, problem: Problem) -> "_Smooth":
        return _NonSmooth(self, problem)


class _Smooth(BaselineSolver):
    def __init__(self, method: SLRTC, problem: Problem):
        gammas = weights_by_mode(method.weights, problem, skip_length_one=True)
        if method.nuclear is None:
            nuclear = [n for n in gammas if problem.dims[n] != CODE_DIM][:2][-1:]
        else:
            nuclear = [n for dim in method.nuclear if (n := problem.axis(dim, "nuclear")) in gammas]
        if not nuclear:
            raise XtcError("nuclear names no dim that has a weight. Name one, or use tmac.")
        first = {n: gammas[n] / sum(gammas[m] for m in nuclear) for n in nuclear}
        super().__init__(method, problem, *self._weights_and_shares(first), method.threshold)
        rest = {n: gamma for n, gamma in gammas.items() if n not in nuclear}
        self.factorizer = Factorizer.of(problem, self.offset, rest, method.ranks, method.rank)

    def _weights_and_shares(self, gammas: dict[int, float]) -> tuple[dict, dict]:
        return gammas, dict.fromkeys(gammas, 1.0)

    def refined(
        self, engine: Engine, state: State, new: Tensor, iteration: int
    ) -> tuple[Tensor, State]:
        return self.factorizer.step(engine, state, new, iteration)

    def parameters(self, state: State) -> dict[str, Any]:
        ranks = {n: state.modes[n].rank for n in self.factorizer.weights}
        return super().parameters(state) | {
            "nuclear": [str(self.problem.dims[n]) for n in self.weights],
            "ranks": listed(ranks, self.problem, 0),
        }

    def findings(self, state: State) -> Findings:
        found = super().findings(state)
        if all(map(self.factorizer.is_full, self.factorizer.weights)):
            found.warnings.append(
                "every rank is full, so the factorization fills nothing. Give lower ranks, or "
                "leave them out."
            )
        return found


class _NonSmooth(_Smooth):
    descent = 300  # with no momentum, the iterates can follow only a slow fall

    def _weights_and_shares(self, gammas: dict[int, float]) -> tuple[dict, dict]:
        return dict.fromkeys(gammas, 1 / len(gammas)), gammas

    def momentum(self, state: State, iteration: int) -> None:
        return None
