"""Methods made of other methods. `xtc.selection` runs them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.methods.base import Iterative, Method, Problem


@dataclass(frozen=True)
class Auto(Method):
    """Chooses settings of the adaptive model on a hold-out."""

    name: ClassVar[str] = "auto"


@dataclass(frozen=True)
class Blend(Method):
    """A weighted mean of estimates. The weights sum to 1, and the largest comes first."""

    name: ClassVar[str] = "blend"

    members: tuple[tuple[float, Iterative], ...]

    def _check(self, problem: Problem) -> None:
        for _, member in self.members:
            member._check(problem)

    def _as_choice(self) -> dict[str, Any]:
        members = [{"weight": weight, **member._as_choice()} for weight, member in self.members]
        return {"name": self.name, "members": members}
