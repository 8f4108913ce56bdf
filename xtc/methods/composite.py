"""Methods made of other methods. `xtc.selection` runs them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.engine.footprint import Footprint
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Iterative, Method, Problem


@dataclass(frozen=True)
class Auto(Method):
    """Chooses settings of the adaptive model on a hold-out."""

    name: ClassVar[str] = "auto"

    def _check(self, problem: Problem) -> None:
        """Any data will do."""

    def _footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        """That of the most demanding choice."""
        heaviest = Adaptive(noise=0.5, stiffness=0.5)
        return Blend(((0.5, heaviest), (0.5, heaviest)))._footprint(shape, itemsize)


@dataclass(frozen=True)
class Blend(Method):
    """A weighted mean of estimates. The weights sum to 1, and the largest comes first."""

    name: ClassVar[str] = "blend"

    members: tuple[tuple[float, Iterative], ...]

    def _check(self, problem: Problem) -> None:
        for _, member in self.members:
            member._check(problem)

    def _footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        needs = [member._footprint(shape, itemsize) for _, member in self.members]
        return Footprint(
            shape,
            max(need.itemsize for need in needs),
            max(need.tensors for need in needs) + len(needs) - 1,
            max(need.saved for need in needs) + len(needs) - 1,
            max(need.sweeps for need in needs),
            max(need.longest_joined for need in needs),
            max(need.fixed for need in needs),
            all(need.can_spill for need in needs),
        )

    def _as_choice(self) -> dict[str, Any]:
        members = [{"weight": weight, **member._as_choice()} for weight, member in self.members]
        return {"name": self.name, "members": members}
