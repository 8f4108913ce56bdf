"""Discrete-aware low-rank tensor completion."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, get_args

import numpy as np

from xtc.engine.footprint import Footprint
from xtc.engine.loop import Findings
from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.errors import XtcError, require_integer, require_number
from xtc.kernels import discrete
from xtc.methods.base import Iterative
from xtc.methods.problem import Problem
from xtc.methods.proximal import DERIVED_RANK_CAP, ProximalSolver, State, footprint
from xtc.methods.thresholding import Svd, Thresholder
from xtc.methods.weights import check_weights, weights_by_mode

PAPER_ZETA = 0.5
# The paper's ζ locks the cells of a coarse alphabet to the symbol they start near. This one pulls
# about as hard as the last derived threshold does, so the low-rank term can overrule it.
GENTLE_ZETA = 1e-3


@dataclass(frozen=True)
class DaLRTC(Iterative):
    """Discrete-aware low-rank tensor completion.

    Minimises ½ ‖P_Ω(X − O)‖² + λ Σₙ wₙ ‖X₍ₙ₎‖_* + ζ h(X), where h is a smooth count of the gap
    cells that are off the alphabet {aₖ}. From gaps at the observed mean, iteration t is

        β²ₖ = α / ((X − aₖ)² + α)²,  B = Σ β²ₖ,  b = Σ aₖ β²ₖ
        H = X + (t − 1) / (t + 2) (X − X_before)
        Y = H − 2ζ (B H − b) / max B on the gaps, and the data elsewhere
        X = Σₙ wₙ foldₙ SVT(unfoldₙ Y, wₙ λ)

    until ‖ΔX‖ / ‖X‖ < tol. Source: N. Führling, G. Rexhepi and G. Abreu, "Discrete Aware Tensor
    Completion via Convexized ℓ0-Norm Approximation", Algorithm 1.

    Parameters
    ----------
    lam
        λ, in data units. Given, the run is the paper's, on the data as it stands. Left out, the
        data is centred and λ falls from near its largest singular value.
    zeta
        ζ, the pull toward the alphabet. Left out, it is the paper's 0.5 when `lam` is given and
        the alphabet is fine beside the data's spread, and otherwise a gentle 0.001.
    alpha
        α, in squared data units. Left out, it is 0.01 times the squared spacing of the alphabet.
    weights
        wₙ, in the order of the dims or by their names; scaled to sum to 1. Equal if left out.
    svd
        "exact" uses Gram matrices and "randomized" sketches; "auto" sketches long modes.
    rank
        The most singular values that the randomized path keeps. Left out, there is no cap when
        `lam` is given, and a cap of 256 otherwise.
    """

    name: ClassVar[str] = "dalrtc"
    codes_classes: ClassVar[bool] = False

    lam: float | None = None
    zeta: float | None = None
    alpha: float | None = None
    weights: Sequence[float] | Mapping[Hashable, float] | None = None
    svd: Svd = "auto"
    rank: int | None = None

    def __post_init__(self) -> None:
        for name in ("lam", "zeta", "alpha"):
            if (value := getattr(self, name)) is not None:
                value = require_number(name, value, zero_allowed=name == "zeta")
                self._set(name, value)
        self._set("weights", check_weights(self.weights))
        if self.svd not in get_args(Svd):
            raise XtcError(f"svd={self.svd!r} is not valid. Use one of {', '.join(get_args(Svd))}.")
        if self.rank is not None:
            self._set("rank", require_integer("rank", self.rank, 1))
            if self.svd == "exact":
                raise XtcError('rank caps the randomized path only. Drop rank or svd="exact".')

    def solver(self, problem: Problem) -> "_Solver":
        return _Solver(self, problem)

    @property
    def longest_bridge(self) -> float:
        return math.inf if self.lam is None else 0  # which is the paper, and nothing else

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        cap = self.rank or (math.inf if self.lam else DERIVED_RANK_CAP)
        # With `lam` given, only the data can settle whether float32 will do.
        return footprint(shape, 8 if self.lam else 4, self.svd, cap)


class _Solver(ProximalSolver):
    def __init__(self, method: DaLRTC, problem: Problem):
        self.method, is_paper = method, method.lam is not None
        weights = weights_by_mode(method.weights, problem, skip_length_one=not is_paper)
        self.level = problem.centre / problem.scale if is_paper else 0.0
        cap = method.rank or (None if is_paper else DERIVED_RANK_CAP)
        thresholder = Thresholder(problem.shape, self.level, method.svd, cap, problem.seed)
        super().__init__(problem, thresholder, weights, weights, method.lam)

        self.symbols = problem.symbols and problem.symbols.rescaled(problem.centre, problem.scale)
        self.zeta = self.alpha = 0.0
        if self.symbols:
            usual = PAPER_ZETA if is_paper and self.symbols.step < 0.1 else GENTLE_ZETA
            self.zeta = usual if method.zeta is None else method.zeta
            width = (
                math.sqrt(method.alpha) / problem.scale if method.alpha else 0.1 * self.symbols.step
            )
            self.alpha = width**2

        # The paper's ‖X‖ includes the offset, which would end a run on kelvin data at once.
        size = math.hypot(1, self.level)
        self.tol = (5e-5 if is_paper else 2e-4) / size if problem.tol is None else problem.tol
        self.dtype = np.dtype(np.float64 if self._needs_float64(size) else np.float32)

    def _needs_float64(self, size: float) -> bool:
        if 0 < self.tol * size < 2e-6:
            return True
        if self.method.lam is None:
            return False
        threshold = self.method.lam * min(self.weights.values()) / self.problem.scale
        too_small = threshold < 5e-5 * math.sqrt(self.problem.observed)
        return too_small or self.problem.dtype == np.float64

    def pulled(self, engine: Engine, state: State, y: Tensor, excess: float) -> Tensor:
        if not (self.symbols and self.zeta):
            return y
        rate = 2 * self.zeta / excess / state.carried["max B"]
        operands = state.data, state.estimate, y, self.symbols, self.alpha
        return engine.map(discrete.pull, *operands, rate)

    def carry(self, engine: Engine, state: State, new: Tensor) -> dict[str, Any]:
        if not (self.symbols and self.zeta):
            return {}
        operands = state.data, new, self.symbols, self.alpha
        return {"max B": engine.reduce(discrete.largest_weight, *operands, by=np.maximum)}

    def findings(self, state: State) -> Findings:
        problem, found = self.problem, super().findings(state)
        if not any(mode.rank for mode in state.modes.values()):
            found.warnings.append(
                "lam is above every singular value, so the estimate is 0. Lower lam."
            )
        parameters = {
            "lam": self.method.lam or state.unit * problem.scale,
            "zeta": self.zeta,
            "alpha": self.method.alpha or self.alpha * problem.scale * problem.scale or None,
            "weights": [self.weights.get(n, 0.0) for n in range(len(problem.shape))],
            "svd": self.method.svd,
            "rank": self.thresholder.cap,
            "centred": self.method.lam is None,
        }
        return replace(found, parameters=parameters)
