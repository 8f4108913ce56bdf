"""A variable checked and taken apart into plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xtc.engine.blocks.folding import fold
from xtc.engine.blocks.graph import Sliceable
from xtc.engine.grid import Array, Region
from xtc.errors import XtcError
from xtc.kernels.fingerprint import combined, fingerprint
from xtc.kernels.symbols import Symbols, compact
from xtc.labels import blocks, order
from xtc.labels.alphabet import Alphabet
from xtc.labels.dates import cycles_of, time_axes
from xtc.labels.encoding import IntegerStorage
from xtc.labels.gaps import observed_cells
from xtc.labels.geography import sites_of
from xtc.labels.marks import Marks
from xtc.labels.survey import Survey
from xtc.methods.problem import Problem

SPARSE = (
    "it is a sparse array, whose absent entries could be zeros or gaps. Make it dense, with NaN "
    "in its gaps, as in np.where(data.todense() == 0, np.nan, data.todense())."
)


def check_kind(array: xr.DataArray) -> None:
    """Refuse what no method can complete, without reading any data."""
    kind = array.dtype.kind
    if kind == "c":
        raise XtcError("it is complex. Complete its real and imaginary parts one at a time.")
    if kind not in "biuf":
        holds = "times" if kind in "Mm" else "text or objects"
        raise XtcError(f"it holds {holds} ({array.dtype}). Convert the values to numbers first.")
    if not array.ndim:
        raise XtcError("it has no dimension, and so no neighbours to fill from. Choose another.")
    if type(array.variable._data).__module__.startswith("sparse"):
        raise XtcError(SPARSE)
    if not array.size:
        raise XtcError(f"it is empty, with shape {array.shape}. Check the selection that made it.")


@dataclass(frozen=True)
class GappyVariable:
    """`values` is NumPy or Dask. The two masks broadcast to it, and may be NumPy beside Dask."""

    array: xr.DataArray
    given_dtype: np.dtype  # signed, for undecoded bytes that are meant to be unsigned
    values: Array
    allowed: Array  # by the mask
    domain: Array  # where filling is wanted
    survey: Survey
    seen: list[np.ndarray]  # for each dim, which of its slices have an observation
    to_fill: int
    alphabet: Alphabet | None
    storage: IntegerStorage | None
    marks: Marks
    warnings: list[str]
    periodic: tuple[int, ...]  # the axes that wrap
    left_because: list[str]  # why some gaps are not to be filled
    covariates: Mapping[str, Sliceable] = field(default_factory=dict)

    @cached_property
    def observed(self) -> Any:
        """Of the same kind as `values`, and in its blocks."""
        return observed_cells(self.values, self.allowed, self.marks)

    @cached_property
    def wanted(self) -> Any:
        """The domain, of the same kind as `values` and in its blocks."""
        return blocks.like(self.domain, self.values)

    @property
    def gaps(self) -> int:
        return self.array.size - self.survey.observed - self.survey.infinite

    @property
    def symbols(self) -> Symbols | None:
        return self.alphabet.symbols if self.alphabet else None

    def check_values(self, snap: bool) -> None:
        survey = self.survey
        if survey.infinite:
            raise XtcError(
                f"{survey.infinite:,} of its observed values are infinite. "
                "Mark them as gaps, with data.where(np.isfinite(data)) or mask=."
            )
        if not survey.observed:
            raise XtcError(
                "nothing is observed: every cell is NaN, a fill value or masked. "
                "Check that the mask is True where there is data, or leave this variable out."
            )
        if self.symbols and survey.strays:
            raise XtcError(
                f"{survey.strays:,} observed values, such as {survey.stray:.10g}, are outside the "
                "alphabet. Add them to the alphabet, mask them, or pass alphabet=None."
            )
        is_integer = self.array.dtype.kind != "f"
        if snap and is_integer and self.symbols and not self.is_storable:
            raise XtcError(
                f"the alphabet has values that {self.array.dtype} cannot hold, or the fill value. "
                "Drop them from the alphabet, or convert the data to float."
            )

    @property
    def is_storable(self) -> bool:
        """Whether integer storage can hold every symbol."""
        return bool(self.storage and self.symbols and self.storage.holds(self.symbols))

    @property
    def is_ordered(self) -> bool:
        return self.alphabet.ordered if self.alphabet else True

    def problem(self, max_iter: int | None, tol: float | None, seed: int) -> Problem:
        survey, dtype = self.survey, self.array.dtype
        is_narrow = dtype.itemsize <= 4 if dtype.kind == "f" else survey.most - survey.least < 2**17
        return Problem(
            dims=self.array.dims,
            shape=self.array.shape,
            dtype=np.dtype(np.float32 if is_narrow else np.float64),
            steps=tuple(order.steps_along(self.array, dim) for dim in self.array.dims),
            times=time_axes(self.array),
            centre=survey.centre,
            scale=survey.scale,
            least=survey.least,
            observed=survey.observed,
            symbols=self.symbols and compact(self.symbols),
            ordered=self.is_ordered,
            max_iter=max_iter,
            tol=tol,
            seed=seed,
            seen=tuple(self.seen),
            wanted=self.wanted if self.to_fill < self.gaps else None,
            periodic=self.periodic,
            cycles=cycles_of(self.array),
            sites=sites_of(self.array),
            covariates=self.covariates,
        )

    def fingerprints(self) -> tuple[int, int]:
        """Of the observed values and of the domain. Only a run with a store has the first."""
        hashed = partial(_fingerprint, self.domain.shape)
        return self.survey.fingerprint, fold(hashed, combined, self.domain)

    def standardised(self, dtype: np.dtype) -> Any:
        return standardised(self.values, self.observed, self.survey, dtype)

    def with_nan(self) -> Any:
        """The values as float64, with NaN in the gaps."""
        return np.where(self.observed, self.values, np.float64(np.nan))

    def labels(self) -> Any:
        assert self.symbols
        return labels(self.values, self.observed, self.symbols)


def standardised(values: Array, observed: Array, survey: Survey, dtype: np.dtype) -> Any:
    """(values − mean) / spread, with NaN in the gaps."""
    return blocks.map_blocks(_standardised, values, observed, dtype=dtype, survey=survey, to=dtype)


def labels(values: Array, observed: Array, symbols: Symbols) -> Any:
    """Each observed cell's symbol, with NaN in the gaps."""
    return blocks.map_blocks(_labels, values, observed, dtype=float, symbols=symbols)


def _fingerprint(shape: tuple[int, ...], region: Region, mask: np.ndarray) -> int:
    return fingerprint(mask, mask, *blocks.positions(region, shape))


def _labels(values: np.ndarray, observed: np.ndarray, symbols: Symbols) -> np.ndarray:
    return np.where(observed, symbols.nearest(np.where(observed, values, 0)), np.nan)


def _standardised(
    values: np.ndarray, observed: np.ndarray, survey: Survey, to: np.dtype
) -> np.ndarray:
    centred = np.where(observed, values, np.float64(np.nan))
    centred -= survey.centre
    centred /= survey.scale
    return centred.astype(to, copy=False)
