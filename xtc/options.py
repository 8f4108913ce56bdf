"""The keywords of `complete`, checked before any data is read."""

import os
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from xtc import methods
from xtc.errors import XtcError, require_integer, require_number
from xtc.labels.alphabet import Alphabet
from xtc.methods.base import Method


class Keywords(TypedDict, total=False):
    method: str | Method
    alphabet: ArrayLike | Alphabet | None
    snap: bool
    mask: ArrayLike | None
    domain: ArrayLike
    store: str | os.PathLike[str] | None
    overwrite: bool
    max_iter: int | None
    tol: float | None
    seed: int
    progress: bool | None


@dataclass
class Options:
    method: Any = "auto"
    alphabet: Any = "auto"
    snap: bool = True
    mask: Any = None
    domain: Any = "auto"
    store: Any = None
    overwrite: bool = False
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
        return cls(**keywords)

    def __post_init__(self) -> None:
        self.method = methods.resolve(self.method)
        self.seed = require_integer("seed", self.seed, 0)
        if self.max_iter is not None:
            self.max_iter = require_integer("max_iter", self.max_iter, 1)
        if self.tol is not None:
            self.tol = require_number("tol", self.tol, zero_allowed=True)
        switches = {
            "snap": self.snap,
            "overwrite": self.overwrite,
            "progress": self.progress or False,
        }
        for name, value in switches.items():
            if not isinstance(value, bool | np.bool_):
                raise XtcError(f"{name}={value!r} is not valid. Give True or False.")
        if self.domain is None or (
            isinstance(self.domain, str) and self.domain not in ("auto", "all")
        ):
            raise XtcError(
                f'domain={self.domain!r} is not valid. Give "auto", "all", or a boolean array '
                "that is True where filling is wanted."
            )
