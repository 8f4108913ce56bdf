"""The least-squares step on some unfoldings, X₍ₙ₎ ≈ Uₙ Vₙ, with ranks that are given or grow.

Only an orthonormal basis of each Uₙ is kept. Vₙ = Uₙᵀ X₍ₙ₎ is as large as a part of the tensor, so
it is solved for again from the newest X, which can only lower the objective.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtc.engine.grid import short_side
from xtc.engine.operations import Engine
from xtc.engine.tensors import Tensor
from xtc.errors import XtcError, require_integer
from xtc.kernels import cells
from xtc.methods.problem import Problem
from xtc.methods.proximal import State
from xtc.methods.thresholding import ModeSummary
from xtc.methods.weights import by_mode

Ranks = int | Sequence[int] | Mapping[Hashable, int] | None

OBSERVED_PER_UNKNOWN, OBSERVED_PER_TUCKER_UNKNOWN = 1.5, 16
STALLED = 0.03  # the share by which an iteration lowers the misfit
SOLVED = 1e-3  # a misfit, in standard deviations of the data


def check_ranks(ranks: Ranks) -> Ranks:
    """A private copy of valid ranks."""
    if isinstance(ranks, Mapping):
        return {dim: require_integer("ranks", rank, 1) for dim, rank in ranks.items()}
    if np.ndim(ranks) == 1:  # type: ignore[arg-type]
        return tuple(require_integer("ranks", rank, 1) for rank in ranks)  # type: ignore[union-attr]
    return None if ranks is None else require_integer("ranks", ranks, 1)


@dataclass(frozen=True)
class Factorizer:
    problem: Problem
    offset: float
    weights: Mapping[int, float]  # that sum to 1
    ranks: Mapping[int, int]  # where they end
    grows: bool

    @classmethod
    def of(
        cls, problem: Problem, offset: float, weights: Mapping[int, float], ranks: Ranks, cap: int
    ) -> "Factorizer":
        if ranks is None:
            found = {n: min(_supported_rank(problem, n), cap) for n in weights}
        else:
            each: list[Any] = [ranks] * len(problem.shape)
            if not isinstance(ranks, int):
                each = by_mode(ranks, problem, "ranks", problem.shape[0])
            found = {n: min(each[n], _sizes(problem, n)[0]) for n in weights}
        if not weights:
            raise XtcError("no dim is left to factorize. Name fewer in nuclear, or give weights.")
        total = sum(weights.values())
        return cls(
            problem, offset, {n: w / total for n, w in weights.items()}, found, ranks is None
        )

    def is_full(self, mode: int) -> bool:
        return self.ranks[mode] == _sizes(self.problem, mode)[0]

    def step(self, engine: Engine, state: State, x: Tensor, iteration: int) -> tuple[Tensor, State]:
        """Σₙ wₙ foldₙ Uₙ Vₙ, for the data with `x` in its gaps."""
        whole = engine.map(_whole, state.data, x, self.offset)
        x.release()
        sides = {n: short_side(self.problem.shape, n) for n in self.weights}
        bases = self._widened(state.carried, iteration)
        sketches = [engine.sketch(whole, engine.project(whole, sides[n], bases[n])) for n in sides]
        crosses = engine.compute(*(cross for cross, _ in sketches), keep=[whole])
        terms = []
        for (n, weight), cross in zip(self.weights.items(), crosses, strict=True):
            basis = bases[n] = np.linalg.qr(cross[:, :-1])[0]
            less_offset = np.full(len(basis), -weight * self.offset)
            projection = engine.project(whole, sides[n], basis)
            terms.append(engine.expand(projection, weight * basis, less_offset))
        new = engine.map(cells.add, *terms)
        carried = {
            "bases": bases,
            "misfit": engine.reduce(cells.misfit, state.data, new),
            "misfit before": state.carried.get("misfit", math.inf),
        }
        modes = {n: ModeSummary("factorized", basis.shape[1], False) for n, basis in bases.items()}
        return new, replace(state, carried=carried, modes=state.modes | modes)

    def is_settled(self, carried: Mapping[str, Any]) -> bool:
        """Whether no rank will grow any more."""
        at_cap = all(basis.shape[1] == self.ranks[n] for n, basis in carried["bases"].items())
        return at_cap or carried["misfit"] < SOLVED**2 * self.problem.observed

    def _widened(self, carried: Mapping[str, Any], iteration: int) -> dict[int, np.ndarray]:
        """Random columns start a basis, and join it when the fit stalls."""
        bases = dict(carried.get("bases", {}))
        if bases:
            is_stalled = carried["misfit"] > (1 - STALLED) ** 2 * carried["misfit before"]
            if self.is_settled(carried) or not is_stalled:
                return bases
        rng = np.random.default_rng([self.problem.seed, iteration])
        for n, most in self.ranks.items():
            basis = bases.get(n, np.empty((_sizes(self.problem, n)[0], 0)))
            rank = basis.shape[1]
            added = min(1 + rank // 8, most - rank) if self.grows else most - rank
            bases[n] = np.linalg.qr(np.hstack([basis, rng.standard_normal((len(basis), added))]))[0]
        return bases


def _whole(data: np.ndarray, x: np.ndarray, offset: float) -> np.ndarray:
    whole = cells.fill_gaps(data, x)
    whole += offset
    return whole


def _sizes(problem: Problem, mode: int) -> list[int]:
    return sorted([problem.shape[mode], math.prod(problem.shape) // problem.shape[mode]])


def _supported_rank(problem: Problem, mode: int) -> int:
    """The most whose unknowns the observations outnumber enough.

    The unknowns are those of this unfolding's factors, or, since the modes help each other, those
    of a Tucker model. A short mode beside two long ones, such as colour, may reach full rank.
    """
    rows, columns = _sizes(problem, mode)
    if 4 * rows <= sorted(problem.shape)[-2]:
        return rows
    ranks = np.arange(1.0, max(rows, 2))
    alone = ranks * (rows + columns - ranks) * OBSERVED_PER_UNKNOWN
    each = np.minimum.outer(ranks, problem.shape)
    together = (each.prod(axis=1) + each @ problem.shape) * OBSERVED_PER_TUCKER_UNKNOWN
    together[ranks > rows / 2] = math.inf
    return max(int(np.count_nonzero(np.minimum(alone, together) <= problem.observed)), 1)
