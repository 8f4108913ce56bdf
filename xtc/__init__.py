"""Fill the gaps in labelled N-dimensional data. Importing xtc adds `.dalrtc` to xarray objects."""

from importlib.metadata import version as _version

from xtc import accessor as _accessor  # noqa: F401
from xtc.api import complete
from xtc.errors import XtcError, XtcWarning
from xtc.evaluation import evaluate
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

__version__ = _version("xtc")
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
    "TMac",
    "XtcError",
    "XtcWarning",
    "complete",
    "evaluate",
]
