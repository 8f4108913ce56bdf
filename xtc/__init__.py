"""Fill the gaps in labelled N-dimensional data. Importing xtc adds `.dalrtc` to xarray objects.

Each name is loaded when it is first used, so that `xtc --help` waits for xarray alone.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xtc.api import accessor as _accessor  # noqa: F401  (registers itself)

if TYPE_CHECKING:
    from xtc.api.completion import complete
    from xtc.api.evaluation import evaluate
    from xtc.errors import XtcError, XtcWarning
    from xtc.labels.alphabet import Alphabet
    from xtc.methods.adaptive import Adaptive
    from xtc.methods.baselines import (
        NSLRTC,
        SLRTC,
        AISImpute,
        DaMCL0,
        DaMCL1,
        FaLRTC,
        HaLRTC,
        SiLRTC,
        SoftImpute,
        TMac,
    )
    from xtc.methods.dalrtc import DaLRTC
    from xtc.methods.spectral import Spectral

__all__ = [
    "NSLRTC",
    "SLRTC",
    "AISImpute",
    "Adaptive",
    "Alphabet",
    "DaLRTC",
    "DaMCL0",
    "DaMCL1",
    "FaLRTC",
    "HaLRTC",
    "SiLRTC",
    "SoftImpute",
    "Spectral",
    "TMac",
    "XtcError",
    "XtcWarning",
    "complete",
    "evaluate",
]

_HOMES = (
    "errors",
    "labels.alphabet",
    "methods",
    "methods.baselines",
    "api.completion",
    "api.evaluation",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("xtc")
    for home in _HOMES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"xtc.{home}"), name, None):
            return globals().setdefault(name, found)
    raise AttributeError(f"module 'xtc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
