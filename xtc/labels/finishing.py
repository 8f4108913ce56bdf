"""From an estimate to a result's values, cell by cell: the same on a block, on NumPy or on Dask."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.grid import Array
from xtc.labels import blocks
from xtc.labels.limits import Limits
from xtc.labels.variable import GappyVariable


@dataclass(frozen=True)
class Fill:
    """In data units, and not yet snapped. Each part broadcasts to the variable."""

    values: Array
    half_width: Any = None
    confidence: Any = None
    basis: Sequence[Any] = ()  # what samples are to be drawn from
    draws: Any = None  # or else the samples, along a first axis

    @classmethod
    def constant(cls, value: float, ndim: int) -> "Fill":
        """One that is certain."""
        ones = np.ones((1,) * ndim)
        return cls(value * ones, 0 * ones, ones, draws=value * ones[None])


@dataclass(frozen=True)
class Finisher:
    limits: Limits
    blank: Any  # what marks a gap that is left empty, if anything can
    dtype: np.dtype  # of the result
    ends: tuple[float, float]  # of the alphabet
    companions: tuple[str, ...]  # the roles that `interval` adds
    basis: tuple[str, ...] = ()  # those of the arrays that samples are drawn from

    @classmethod
    def of(cls, variable: GappyVariable, limits: Limits, has_interval: bool) -> "Finisher":
        marks, dtype, symbols = variable.marks, limits.dtype, variable.symbols
        named = [value for value, _ in marks.sentinels if _holds(dtype, value)]
        blank = next(iter([*marks.fills, *([np.nan] if dtype.kind == "f" else named)]), None)
        ends = np.array([-math.inf, math.inf])
        least, most = symbols.nearest(ends) if symbols else ends
        roles = ("lower", "upper") if variable.is_ordered else ("confidence",)
        dtype = variable.given_dtype if dtype == variable.array.dtype else dtype
        return cls(limits, blank, dtype, (least, most), roles if has_interval else ())

    @property
    def dtypes(self) -> dict[str, np.dtype]:
        """Of what `arrays` gives."""
        floats = np.result_type(self.dtype, np.float32)
        added = {
            role: np.dtype("f4") if role == "confidence" else floats for role in self.companions
        }
        return {"filled": self.dtype, **added, **dict.fromkeys(self.basis, np.dtype("f4"))}

    def arrays(self, values: Array, observed: Array, wanted: Array, fill: Fill) -> dict[str, Any]:
        """The filled values, and each companion by its role.

        Bounds equal the value on observed cells, and all are NaN where nothing was filled.
        """
        parts = values, observed, wanted, blocks.like(fill.values, values)
        filled = blocks.map_blocks(self._filled, *parts, dtype=self.limits.dtype)
        found = {"filled": filled.astype(self.dtype, copy=False)}
        for role in self.companions:
            if role == "confidence":
                known, unknown = 1, blocks.like(fill.confidence, values)
            else:
                sign = -1 if role == "lower" else 1
                known, unknown = (
                    filled,
                    self._bound(filled, blocks.like(fill.half_width, values), sign),
                )
            data = np.where(observed, known, np.where(wanted, unknown, np.nan))
            found[role] = data.astype(self.dtypes[role])
        for role, part in zip(self.basis, fill.basis, strict=False):
            found[role] = np.where(wanted & ~observed, blocks.like(part, values), np.nan)
            found[role] = found[role].astype(np.float32)
        return found

    def samples(self, filled: da.Array, draws: da.Array) -> da.Array:
        """The draws, held to the limits of a fill. Where they are NaN it is copied."""
        filled = da.broadcast_to(filled, draws.shape, chunks=(draws.chunks[0], *filled.chunks))
        return blocks.map_blocks(self._sample, filled, blocks.like(draws, filled), dtype=self.dtype)

    def _sample(self, filled: np.ndarray, draws: np.ndarray) -> np.ndarray:
        out, cells = filled.copy(), draws == draws
        out[cells] = self.limits.applied(draws[cells]).astype(self.dtype)
        return out

    def _filled(
        self, values: np.ndarray, observed: np.ndarray, wanted: np.ndarray, estimate: np.ndarray
    ) -> np.ndarray:
        out = values.astype(self.limits.dtype)
        target = wanted & ~observed
        out[target] = self.limits.applied(np.broadcast_to(estimate, out.shape)[target])
        if self.blank is not None and not wanted.all():
            out[~wanted & ~observed & (out == out)] = self.blank
        return out

    def _bound(self, filled: Array, half_width: Array, sign: int) -> Any:
        bound = (
            (filled + sign * half_width).clip(self.limits.low, self.limits.high).clip(*self.ends)
        )
        return (np.minimum if sign < 0 else np.maximum)(bound, filled)


def _holds(dtype: np.dtype, value: float) -> bool:
    is_integer = dtype.kind in "iu" and float(value).is_integer()
    return is_integer and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
