"""The adaptive model. docs/adaptive.md gives its mathematics."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from xtc.engine.footprint import FACTOR_COPIES, Footprint
from xtc.errors import XtcError, require_integer, require_number, require_share, require_switch
from xtc.methods.adaptive.precisions import LONGEST_DENSE, THIN_RANK
from xtc.methods.adaptive.solver import STEPS, AdaptiveSolver
from xtc.methods.base import Iterative, as_dims, as_lengths
from xtc.methods.problem import Problem


@dataclass(frozen=True)
class Adaptive(Iterative):
    """Reweighted low rank, smoothness along ordered dims, and a late pull to the alphabet.

    Minimises, over the gaps (and with `noise`, over all cells),

        (1 − s) / N Σₙ ⟨X, Wₙ ×ₙ X⟩  +  s ⟨X, S (⊗ₘ Cₘ) X⟩  +  misfit / noise  +  pull h(X)

    Wₙ is the inverse of mode n's covariance, S is a Laplacian over the smooth dims, Cₘ couples
    the indices of each other dim, and h is DaLRTC's count of cells off the alphabet. Each
    iteration learns Wₙ and Cₘ from X, then takes a few conjugate-gradient steps.

    Parameters
    ----------
    smoothness
        s, from 0 (low rank alone) to 1 (smoothness alone).
    smooth
        The dims along which neighbours are alike. Left out, they are found from labels and data.
    stiffness
        From 0, which keeps differences small, to 1, which keeps slopes going.
    detail
        The weakest pattern to model, as a share of a mode's mean variance.
    noise
        From 0, which fits the observations exactly, to 1, which trusts only their offsets.
    offsets
        Model what is left after an offset for each index of each dim, as suits ratings.
    sqrt
        Model the square root of the data, as suits counts.
    pull
        The final strength of the pull to the alphabet. Left out, it is 0.3 for an alphabet that
        is coarse beside the data's spread, unless observations are sparse, and otherwise 0.
    window
        Lengths by dim. Windows that overlap by half are fitted one by one, and blended.
    iterations
        Run just this many, with the floors falling over them. Left out, it runs to convergence.
    """

    name: ClassVar[str] = "adaptive"

    smoothness: float = 0.4
    smooth: Sequence[Hashable] | None = None
    stiffness: float = 0.0
    detail: float = 0.002
    noise: float = 0.0
    offsets: bool = False
    sqrt: bool = False
    pull: float | None = None
    window: Mapping[Hashable, int] | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        for name in ("smoothness", "stiffness", "noise"):
            self._set(name, require_share(name, getattr(self, name)))
        for name in ("offsets", "sqrt"):
            self._set(name, require_switch(name, getattr(self, name)))
        self._set("detail", require_number("detail", self.detail))
        if self.pull is not None:
            self._set("pull", require_number("pull", self.pull, zero_allowed=True))
        if self.pull and (self.offsets or self.sqrt):
            raise XtcError("pull works on the values themselves. Drop it, or offsets and sqrt.")
        if self.iterations is not None:
            self._set("iterations", require_integer("iterations", self.iterations, 1))
        self._set("smooth", as_dims(self.smooth))
        self._set("window", as_lengths("window", self.window))

    def solver(self, problem: Problem) -> AdaptiveSolver:
        for dim in self.window or ():
            problem.axis(dim, "window")
        # A lone series has rank 1 whatever its gaps hold.
        is_lone = len(problem.shape) == 1 and problem.steps[0] is not None
        return AdaptiveSolver(replace(self, smoothness=1.0) if is_lone else self, problem)

    @property
    def is_published(self) -> bool:
        return False

    @property
    def prefers_memory(self) -> bool:
        return bool(self.iterations)  # few iterations need multigrid

    @property
    def longest_bridge(self) -> float:
        return 3  # across more, the model's own cycles and smoothness say more than a line does

    def footprint(self, shape: tuple[int, ...], itemsize: int) -> Footprint:
        sizes = [8 * n * (n if n <= LONGEST_DENSE else THIN_RANK) for n in shape]
        factors = FACTOR_COPIES * max(sizes) + 2 * sum(sizes)
        tensors = 7.5 + bool(self.noise or self.pull != 0) + bool(self.smoothness)
        return Footprint(shape, 4, tensors, 4, STEPS + 2, LONGEST_DENSE, factors, not self.window)
