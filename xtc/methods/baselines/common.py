"""The parameters and defaults that the baselines share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from xtc.engine.footprint import Footprint
from xtc.engine.loop import Findings
from xtc.errors import require_integer, require_number, require_switch
from xtc.kernels.unfolded import Side
from xtc.methods.base import Iterative, as_dims
from xtc.methods.baselines.factorization import check_ranks
from xtc.methods.problem import Problem
from xtc.methods.proximal import DERIVED_RANK_CAP, ProximalSolver, State, footprint
from xtc.methods.thresholding import Svd, Thresholder
from xtc.methods.weights import check_weights

FAR_FROM_ZERO = 5  # standard deviations; a photograph's mean is two or three
TOL = 2e-4


@dataclass(frozen=True, kw_only=True)
class Baseline(Iterative):
    centre: bool | None = None
    rank: int = DERIVED_RANK_CAP

    def __post_init__(self) -> None:
        for item in fields(self):
            if (value := getattr(self, item.name)) is not item.default:
                self._set(item.name, _checked(item.name, value))

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        need = footprint(shape, itemsize, "auto", self.rank)
        return replace(need, tensors=need.tensors + 1)


def _checked(name: str, value: Any) -> Any:
    """A parameter's name means the same in every baseline."""
    match name:
        case "centre":
            return require_switch(name, value)
        case "rank":
            return require_integer(name, value, 1)
        case "ranks":
            return check_ranks(value)
        case "weights":
            return check_weights(value)
        case "nuclear" | "rows":
            return as_dims(value)
    return require_number(name, value, zero_allowed=name != "alpha")


class BaselineSolver(ProximalSolver):
    svd: Svd = "auto"
    threshold_name = "threshold"

    def __init__(
        self,
        method: Baseline,
        problem: Problem,
        weights: Mapping[int, float],
        shares: Mapping[int, float],
        given: float | None,
        side: Side | None = None,
    ):
        self.method: Any = method
        self.dtype, self.tol = problem.dtype, TOL if problem.tol is None else problem.tol
        is_far = abs(problem.centre) > FAR_FROM_ZERO * problem.scale
        self.centred = is_far if method.centre is None else method.centre
        self.offset = 0.0 if self.centred else problem.centre / problem.scale
        settings = self.offset, self.svd, method.rank, problem.seed, side
        super().__init__(problem, Thresholder(problem.shape, *settings), weights, shares, given)

    def parameters(self, state: State) -> dict[str, Any]:
        return {self.threshold_name: self.in_data_units(state)}

    def in_data_units(self, state: State) -> float:
        return state.unit * self.problem.scale if self.given is None else self.given

    def findings(self, state: State) -> Findings:
        found = super().findings(state)
        if self.given == 0:
            found.warnings.append(
                f"with {self.threshold_name}=0 no singular value is lowered, so that step fills "
                "nothing. Give a value above 0, or leave it out."
            )
        elif state.modes and not any(mode.rank for mode in state.modes.values()):
            found.warnings.append(
                "the threshold is above every singular value, so the fill is a constant. Lower "
                f"{self.threshold_name}, or leave it out."
            )
        return replace(found, parameters=self.parameters(state) | {"centred": self.centred})


def listed(by_mode: Mapping[int, Any], problem: Problem, otherwise: Any = 0.0) -> list[Any]:
    return [by_mode.get(n, otherwise) for n in range(len(problem.shape))]
