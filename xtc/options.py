"""The keywords of `complete`, checked before any data is read."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from dask.utils import parse_bytes
from numpy.typing import ArrayLike

from xtc import methods
from xtc.errors import XtcError, require_integer, require_number, require_share, require_switch
from xtc.labels.alphabet import Alphabet
from xtc.methods.base import Method


class Keywords(TypedDict, total=False):
    method: str | Method | Mapping[str, Any]
    alphabet: ArrayLike | Alphabet | None
    snap: bool
    mask: ArrayLike | None
    domain: ArrayLike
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
class Options:
    method: Any = "auto"
    alphabet: Any = "auto"
    snap: bool = True
    mask: Any = None
    domain: Any = "auto"
    store: Any = None
    overwrite: bool = False
    memory: Any = None
    scratch: Any = None
    interval: float | None = None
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
        if self.domain is None or (
            isinstance(self.domain, str) and self.domain not in ("auto", "all")
        ):
            raise XtcError(
                f'domain={self.domain!r} is not valid. Give "auto", "all", or a boolean array '
                "that is True where filling is wanted."
            )
