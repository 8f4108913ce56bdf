"""The methods that the DaLRTC paper reviews, one module each. docs/baselines.md compares them."""

from xtc.methods.baselines.ais_impute import AISImpute
from xtc.methods.baselines.damc import DaMCL0, DaMCL1
from xtc.methods.baselines.falrtc import FaLRTC
from xtc.methods.baselines.halrtc import HaLRTC
from xtc.methods.baselines.silrtc import SiLRTC
from xtc.methods.baselines.slrtc import NSLRTC, SLRTC
from xtc.methods.baselines.softimpute import SoftImpute
from xtc.methods.baselines.tmac import TMac

__all__ = [
    "NSLRTC",
    "SLRTC",
    "AISImpute",
    "DaMCL0",
    "DaMCL1",
    "FaLRTC",
    "HaLRTC",
    "SiLRTC",
    "SoftImpute",
    "TMac",
]
