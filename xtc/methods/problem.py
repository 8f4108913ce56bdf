"""What a method is told about a tensor."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xtc.engine.blocks.graph import Sliceable, broadcast_index
from xtc.errors import XtcError
from xtc.kernels.cells import slices_seen
from xtc.kernels.symbols import Symbols


@dataclass(frozen=True)
class Problem:
    """The facts about a tensor, in data units. A solver sees (data − centre) / scale."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    steps: tuple[np.ndarray | None, ...]  # between neighbours, 1 being usual; None with no order
    times: tuple[int, ...]  # the axes along which time runs
    dtype: np.dtype  # the float that matches the precision of the data
    centre: float  # the observed mean
    scale: float  # the observed standard deviation
    least: float
    observed: int
    symbols: Symbols | None
    ordered: bool  # False when the symbols are class codes
    max_iter: int | None
    tol: float | None
    seed: int
    seen: tuple[np.ndarray, ...] = ()  # for each dim but the codes: its slices with an observation
    wanted: Any = None  # where the estimate matters, if not everywhere; broadcasts to the data
    periodic: tuple[int, ...] = ()  # the axes that wrap
    cycles: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # by axis, in steps
    sites: Mapping[int, np.ndarray] = field(default_factory=dict)  # by axis: a point for each index
    # By name. Each broadcasts to the data and has NaN in its gaps. NumPy, once a fit begins.
    covariates: Mapping[str, Sliceable] = field(default_factory=dict)
    corner: Mapping[int, int] = field(default_factory=dict)  # of a window, along the axes it cuts
    is_in_memory: bool = False  # and fitted as one tile, which allows multigrid
    memo: dict[Any, Any] = field(default_factory=dict)  # facts that fits to this data can share

    def cropped(self, place: Sequence[slice]) -> "Problem":
        bounds = [part.indices(length)[:2] for part, length in zip(place, self.shape, strict=True)]
        steps = zip(self.steps, bounds, strict=True)
        cut = {n: start for n, (start, stop) in enumerate(bounds) if stop - start < self.shape[n]}
        return replace(
            self,
            shape=tuple(stop - start for start, stop in bounds),
            steps=tuple(s if s is None else s[start : stop - 1] for s, (start, stop) in steps),
            seen=(),
            wanted=None,
            memo={},
            sites={axis: places[place[axis]] for axis, places in self.sites.items()},
            covariates=self.covariates_in(place),
            corner={**self.corner, **{n: self.corner.get(n, 0) + cut[n] for n in cut}},
        )

    def in_window(
        self, window: Sequence[slice], observed: np.ndarray, to_fill: np.ndarray
    ) -> "Problem":
        """The facts about one window, from its masks. It spans any axis of class codes."""
        lead, wanted = (slice(None),) * (len(self.shape) - len(window)), observed | to_fill
        return replace(
            self.cropped((*lead, *window)),
            observed=int(np.count_nonzero(observed)),
            seen=tuple(slices_seen(observed)),
            wanted=None if wanted.all() else wanted,
        )

    def covariates_in(self, place: Sequence[slice]) -> dict[str, Any]:
        pairs = self.covariates.items()
        return {name: each[broadcast_index(each.shape, tuple(place))] for name, each in pairs}

    @property
    def lead(self) -> int:
        """The number of axes before the variable's own: 1 with class codes, and else 0."""
        return self.dims.count(CODE_DIM)

    @property
    def series_axis(self) -> int | None:
        """The longest with no order, as of stations or columns, if some other axis has one."""
        axes = [n for n, steps in enumerate(self.steps) if steps is None or n in self.sites]
        if self.lead or not 0 < len(axes) < len(self.shape):
            return None
        return max(axes, key=lambda axis: self.shape[axis])

    @property
    def cut_axes(self) -> set[int]:
        return set(self.corner)

    def positions(self, axis: int) -> np.ndarray:
        """Of each slice, in usual steps from the first."""
        steps = self.steps[axis]
        return np.cumsum([0, *(np.ones(self.shape[axis] - 1) if steps is None else steps)])

    def indices(self, axis: int) -> np.ndarray:
        """Of each slice, on an even grid that also has the slices which the labels skip."""
        return np.cumsum([0, *np.maximum(np.diff(self.positions(axis)).round(), 1)]).astype(int)

    def iterations(self, usual: int) -> int:
        """For a method that runs a set number, given `max_iter` and `tol`."""
        if self.max_iter and self.tol == 0:
            return self.max_iter
        return min(usual, self.max_iter or usual)

    def require_covariates(self, names: Iterable[str]) -> None:
        if absent := [name for name in names if name not in self.covariates]:
            raise XtcError(
                f"the method uses the covariate {absent[0]!r}, which is not at hand. Complete the "
                "Dataset that holds it, and let covariates= (--covariates) include it."
            )

    def standardised_covariate(self, name: str) -> np.ndarray:
        values = self.covariates[name]
        if not (seen := values[values == values].astype(float)).size:
            return values
        return ((values - seen.mean()) / (seen.std() or 1)).astype(np.float32)

    def facts(self) -> list[Any]:
        """With the observed values and the domain, all that an estimate depends on."""
        symbols = self.symbols and vars(self.symbols)
        labels = list(map(str, self.dims)), self.shape, self.steps, self.times, self.dtype.name
        return [*labels, symbols, self.ordered, self.max_iter, self.tol, self.seed]

    def axis(self, dim: Hashable, role: str) -> int:
        """By name, which may have passed through JSON, or else by position."""
        names = list(map(str, self.dims))
        if str(dim) in names:
            return names.index(str(dim))
        if isinstance(dim, int) and 0 <= dim < len(names) - names.count(CODE_DIM):
            return dim + names.count(CODE_DIM)
        raise XtcError(f"{role} names {dim!r}, which is not among the dims {self.dims}.")


# Class maps are completed as vectors, along a first dim of this name.
CODE_DIM = "class code"
