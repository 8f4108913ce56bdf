"""The keywords of `complete`, checked before any data is read."""

import math
import os
from collections.abc import Hashable, KeysView, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from xtc import methods
from xtc.errors import XtcError
from xtc.labels.alphabet import Alphabet, is_auto
from xtc.labels.rules import GapRules
from xtc.methods.base import Method
from xtc.pipeline.checks import checked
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
    circular: float | bool | None
    covariates: Hashable | Sequence[Hashable] | None
    periodic: Hashable | Sequence[Hashable] | None
    max_gap: int | str | timedelta | Mapping[Hashable, int | str | timedelta] | None
    store: str | os.PathLike[str] | None
    overwrite: bool
    update: bool
    memory: int | str | None
    scratch: str | os.PathLike[str] | None
    interval: float | None
    samples: int | None
    max_iter: int | None
    tol: float | None
    seed: int
    progress: bool | None


@dataclass
class Options(GapRules, Goal):
    """Each stage sees only the part that it needs, as `GapRules` or as `Goal`."""

    store: Any = None
    overwrite: bool = False
    update: bool = False
    memory: Any = None
    scratch: Any = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    progress: bool | None = None

    @classmethod
    def of(cls, keywords: Keywords) -> "Options":
        known = list(Keywords.__annotations__)
        if unknown := sorted(set(keywords) - set(known)):
            raise XtcError(
                f"{unknown[0]}= is not a keyword of complete(), which takes {', '.join(known)}. "
                "A method's parameters go in its object, as in method=xtc.DaLRTC(lam=65)."
            )
        given: dict[str, Any] = dict(keywords)
        return cls(**given)

    def __post_init__(self) -> None:
        given = self.bounds
        vars(self).update(checked(vars(self)))
        self.method = methods.resolve(self.method)
        if self.update and self.store is None:
            raise XtcError("update=True appends to a store. Name one with store=.")
        if self.update and self.overwrite:
            raise XtcError("update keeps the store, and overwrite replaces it. Give one of them.")
        if self.domain is None:
            raise XtcError(
                'domain=None is not valid. Give "auto", "all", "holes", a variable\'s name, or a '
                "boolean array that is True where filling is wanted."
            )
        if self.missing is not None:
            if (values := np.ravel(self.missing)).dtype.kind not in "iuf":
                raise XtcError(f"missing={self.missing!r} is not valid. Give a number or several.")
            self.missing = tuple(values.astype(float).tolist())
        if self.covariates is not None and not is_auto(self.covariates):
            self.covariates = _names("covariates", self.covariates)
        if self.periodic is not None:
            self.periodic = _names("periodic", self.periodic)
        if self.is_bound_given is None:
            low, high = (None, None) if given is None else given
            is_lifted = given is not None and low is None and high is None
            self.is_bound_given = is_lifted or low is not None, is_lifted or high is not None
        self.bounds = self.bounds or (-math.inf, math.inf)


def _names(keyword: str, given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set | KeysView) or not all(
        isinstance(name, str | int) and not isinstance(name, bool) for name in names
    ):
        raise XtcError(f"{keyword}= takes a name or a list of names, and not {given!r:.60}.")
    return tuple(sorted(map(str, names)) if isinstance(names, set) else map(str, names))
