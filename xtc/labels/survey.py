"""One pass over a variable, for all that must be known before the work starts."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xtc.kernels.fingerprint import combined, fingerprint

SENTINELS = np.array(
    [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535]
)
NEGATIVE_SENTINELS = np.array([99, 99.9, 99.99])  # too common as data to count when positive
HUGE = 1e19


class Grid(Protocol):
    @property
    def step(self) -> float: ...

    def nearest(self, values: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Survey:
    """Facts about the observed cells. Infinite ones are counted and left out of the rest."""

    observed: int = 0
    infinite: int = 0
    least: float = math.inf
    most: float = -math.inf
    mean: float = 0.0
    norm: float = 0.0  # of the deviations from the mean
    strays: int = 0  # values off the alphabet
    stray: float | None = None  # one of them
    usual_least: float = math.inf  # leaving out the numbers that people use to mark gaps
    usual_most: float = -math.inf
    fingerprint: int = 0  # taken only if the cells' positions are given

    @property
    def scale(self) -> float:
        """The standard deviation."""
        return self._rounded(self.norm / math.sqrt(self.observed))

    @property
    def centre(self) -> float:
        return self._rounded(self.mean)

    def _rounded(self, value: float) -> float:
        """Without the last digits, which depend on how the data was chunked."""
        exponent = math.frexp(self.most - self.least)[1] - 40
        return math.ldexp(round(math.ldexp(value, -exponent)), exponent)


def survey(
    values: np.ndarray, observed: np.ndarray, *positions: np.ndarray, grid: Grid | None
) -> Survey:
    hashed = fingerprint(values, observed, *positions) if positions else 0
    values, observed = values.reshape(-1), observed.reshape(-1)
    run = 2**18  # keeps the float64 temporaries in the cache
    runs = (values[i : i + run][observed[i : i + run]] for i in range(0, values.size, run))
    return replace(merge(*(_survey_run(seen, grid) for seen in runs)), fingerprint=hashed)


def _survey_run(seen: np.ndarray, grid: Grid | None) -> Survey:
    finite = seen[np.isfinite(seen)].astype(np.float64)
    if not finite.size:
        return Survey(infinite=seen.size)
    least, most = float(finite.min()), float(finite.max())
    strays = finite[:0]
    if grid:
        # Either the data or the alphabet may have passed through a narrow float.
        eps = max(float(np.finfo(seen.dtype).eps) if seen.dtype.kind == "f" else 0, 2**-22)
        slack = np.minimum(
            eps * np.maximum(np.abs(finite), abs(grid.step) * 2**10), abs(grid.step) / 4
        )
        strays = finite[np.abs(grid.nearest(finite) - finite) > slack]
    usual = finite
    if _look_like_sentinels(np.array([least, most])).any():
        usual = finite[~_look_like_sentinels(finite)]
    usual_range = float(usual.min(initial=math.inf)), float(usual.max(initial=-math.inf))
    # In units of the largest value no square overflows or vanishes.
    unit = max(abs(least), abs(most)) or 1.0
    finite /= unit
    mean = float(finite.mean())
    norm = math.sqrt(np.square(finite - mean).sum())
    stray = float(strays[0]) if strays.size else None
    infinite = seen.size - finite.size
    return Survey(
        finite.size,
        infinite,
        least,
        most,
        mean * unit,
        norm * unit,
        strays.size,
        stray,
        *usual_range,
    )


def _look_like_sentinels(values: np.ndarray) -> np.ndarray:
    """Nines, the ends of 16 bits, and huge round numbers such as 1e20 or NetCDF's 9.97e36."""
    sizes = np.abs(values)
    rounded = np.minimum(sizes, HUGE).astype(np.float32)
    found = np.isin(rounded, SENTINELS.astype(np.float32))
    found |= (values < 0) & np.isin(rounded, NEGATIVE_SENTINELS.astype(np.float32))
    huge = sizes[sizes > HUGE]
    leading = huge / 10 ** np.floor(np.log10(huge) + 1e-6)
    found[sizes > HUGE] = np.isclose(
        leading[:, None], [1, 3.4028235, 9.96921, 9.97, 9.99], 1e-6
    ).any(1)
    return found


def merge(*parts: Survey) -> Survey:
    observed = sum(part.observed for part in parts)
    mean = math.fsum(part.mean * (part.observed / max(observed, 1)) for part in parts)
    between = (math.sqrt(part.observed) * (part.mean - mean) for part in parts)
    return Survey(
        observed,
        sum(part.infinite for part in parts),
        min((part.least for part in parts), default=math.inf),
        max((part.most for part in parts), default=-math.inf),
        mean,
        math.hypot(*(part.norm for part in parts), *between),
        sum(part.strays for part in parts),
        next((part.stray for part in parts if part.strays), None),
        min((part.usual_least for part in parts), default=math.inf),
        max((part.usual_most for part in parts), default=-math.inf),
        combined(*(part.fingerprint for part in parts)),
    )
