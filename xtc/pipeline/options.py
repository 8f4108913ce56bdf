"""The keywords of `complete`, checked before any data is read."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, Literal, TypedDict

import numpy as np
from dask.utils import parse_bytes
from numpy.typing import ArrayLike

from xtc import methods
from xtc.errors import XtcError, require_integer, require_number, require_share, require_switch
from xtc.labels.alphabet import Alphabet
from xtc.labels.rules import GapRules
from xtc.methods.base import Method
from xtc.tuning.goal import Goal


class Keywords(TypedDict, total=False):
    method: str | Method | Mapping[str, Any]
    effort: Literal["normal", "fast"]
    alphabet: ArrayLike | Alphabet | None
    snap: bool
    mask: ArrayLike | None
    domain: ArrayLike
    missing: float | Sequence[float] | None
    bounds: tuple[float | None, float | None] | None
    max_gap: int | str | timedelta | Mapping[Hashable, int | str | timedelta] | None
    store: str | os.PathLike[str] | None
    overwrite: bool
    memory: int | str | None
    scratch: str | os.PathLike[str] | None
    interval: float | None
    max_iter: int | None
    tol: float | None
    seed: int
    progress: bool | None


@dataclass
class Options(GapRules, Goal):
    """Each stage sees only the part that it needs, as `GapRules` or as `Goal`."""

    store: Any = None
    overwrite: bool = False
    memory: Any = None
    scratch: Any = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    progress: bool | None = None

    @classmethod
    def of(cls, keywords: Keywords) -> "Options":
        known = [item.name for item in fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise XtcError(
                f"{unknown[0]}= is not a keyword of complete(), which takes {', '.join(known)}. "
                "A method's parameters go in its object, as in method=xtc.DaLRTC(lam=65)."
            )
        given: dict[str, Any] = dict(keywords)
        return cls(**given)

    def __post_init__(self) -> None:
        self.method = methods.resolve(self.method)
        if not (isinstance(self.effort, str) and self.effort in ("normal", "fast")):
            raise XtcError(f'effort={self.effort!r} is not valid. Give "normal" or "fast".')
        self.seed = require_integer("seed", self.seed, 0)
        if self.max_iter is not None:
            self.max_iter = require_integer("max_iter", self.max_iter, 1)
        if self.tol is not None:
            self.tol = require_number("tol", self.tol, zero_allowed=True)
        if self.memory is not None:
            with suppress(AttributeError, TypeError, ValueError):
                self.memory = (
                    self.memory if isinstance(self.memory, bool) else parse_bytes(self.memory)
                )
            if type(self.memory) is not int or self.memory <= 0:
                raise XtcError(f'memory={self.memory!r} is not valid. Give a size such as "2GB".')
        if self.interval is not None:
            self.interval = require_share("interval", self.interval, ends_allowed=False)
        require_switch("snap", self.snap)
        require_switch("overwrite", self.overwrite)
        require_switch("progress", self.progress or False)
        if self.domain is None:
            raise XtcError(
                'domain=None is not valid. Give "auto", "all", a variable\'s name, or a boolean '
                "array that is True where filling is wanted."
            )
        if self.missing is not None:
            if (values := np.ravel(self.missing)).dtype.kind not in "iuf":
                raise XtcError(f"missing={self.missing!r} is not valid. Give a number or several.")
            self.missing = tuple(values.astype(float).tolist())
        self.bounds = _checked_bounds((None, None) if self.bounds is None else self.bounds)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = [bounds] if isinstance(bounds, str) else bounds
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
        if low <= high:
            return low, high
    raise XtcError(
        f"bounds={bounds!r} is not valid. Give the least and the greatest value that a fill may "
        "take, or None for either, as in bounds=(0, None)."
    )
