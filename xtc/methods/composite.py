"""Methods made of other methods. `xtc.tuning` and `xtc.blockwise` run them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from xtc.engine.footprint import Footprint
from xtc.errors import XtcError, require_integer
from xtc.methods.adaptive import Adaptive
from xtc.methods.base import Method
from xtc.methods.problem import Problem


@dataclass(frozen=True)
class Auto(Method):
    """Chooses a preparation, some models and their blend on a hold-out."""

    name: ClassVar[str] = "auto"

    def check(self, problem: Problem) -> None:
        """Any data will do."""

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        """That of the most demanding choice that an engine can run."""
        heaviest = Adaptive(noise=0.5, stiffness=0.5)
        return Blend(((0.5, heaviest), (0.5, heaviest))).footprint(shape, itemsize)

    @property
    def is_settled(self) -> bool:
        return False

    @property
    def prefers_memory(self) -> bool:
        return True


@dataclass(frozen=True)
class Blend(Method):
    """A weighted mean of estimates. The weights sum to 1, and the largest comes first.

    With `deep`, those are the weights at a gap's edge, and they turn into these inside it.
    """

    name: ClassVar[str] = "blend"

    members: tuple[tuple[float, Method], ...]
    deep: tuple[float, ...] | None = None

    @property
    def parts(self) -> list[Method]:
        return [member for _, member in self.members]

    @property
    def needs_memory(self) -> bool:
        return bool(self.deep) or super().needs_memory

    def check(self, problem: Problem) -> None:
        for _, member in self.members:
            member.check(problem)

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        needs = [member.footprint(shape, itemsize) for _, member in self.members]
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

    def as_choice(self) -> dict[str, Any]:
        members = [{"weight": weight, **member.as_choice()} for weight, member in self.members]
        for member, weight in zip(members, self.deep or (), strict=False):
            member["deep_weight"] = weight
        return {"name": self.name, "members": members}


@dataclass(frozen=True)
class Blocked(Method):
    """A method fitted to overlapping blocks, on top of a coarse fit. Lengths are by dim.

    Its choice is the method's own, with the layout under "blocks".
    """

    name: ClassVar[str] = "blocks"

    method: Method
    core: Mapping[str, int]  # a dim that is not named is not cut
    halo: Mapping[str, int]
    factor: Mapping[str, int]  # by which the coarse copy is coarser
    coarse: "Blocked | None" = None  # left out, the coarse copy gets the same method

    def __post_init__(self) -> None:
        for name, least in (("core", 1), ("halo", 0), ("factor", 1)):
            lengths = dict(getattr(self, name)).items()
            self._set(name, {str(dim): require_integer(name, n, least) for dim, n in lengths})
        self._set("codes_classes", self.method.codes_classes)
        for dim, factor in self.factor.items():
            if factor.bit_count() > 1 or self.core.get(dim, factor) % factor:
                raise XtcError(
                    f"the blocks' factor along {dim!r} is {factor}. Give a power of 2 that divides "
                    "their core."
                )
        if wide := [dim for dim, halo in self.halo.items() if halo > self.core.get(dim, halo)]:
            raise XtcError(
                f"the blocks' halo along {wide[0]!r} is longer than their core. Lower it."
            )

    @property
    def is_settled(self) -> bool:
        return False

    @property
    def parts(self) -> list[Method]:
        return [self.method]

    def check(self, problem: Problem) -> None:
        for dim in (*self.core, *self.halo, *self.factor):
            problem.axis(dim, "the choice's layout")
        for method in filter(None, (self.method, self.coarse)):
            method.check(problem)

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        """`shape` is that of one block's window."""
        return self.method.footprint(shape, itemsize)

    def as_choice(self) -> dict[str, Any]:
        layout: dict[str, Any] = {"core": self.core, "halo": self.halo, "factor": self.factor}
        if self.coarse:
            layout["coarse"] = self.coarse.as_choice()
        return self.method.as_choice() | {"blocks": layout}


@dataclass(frozen=True)
class InOwnUnits(Method):
    """A method fitted after each slice along a dim is standardised, since their units differ.

    Its choice is the method's own, with the dim under "units".
    """

    name: ClassVar[str] = "units"

    method: Method
    dim: str

    @property
    def is_settled(self) -> bool:
        return False

    @property
    def parts(self) -> list[Method]:
        return [self.method]

    def check(self, problem: Problem) -> None:
        problem.axis(self.dim, "the choice's units")

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        return self.method.footprint(shape, itemsize)

    def as_choice(self) -> dict[str, Any]:
        return self.method.as_choice() | {"units": self.dim}
