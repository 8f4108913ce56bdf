"""What xtc raises and warns, and the checks on plain numbers that raise it."""

import importlib
import math
import sys
import textwrap
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np

# Here, so that a mistyped flag is refused before any method is imported.
METHOD_NAMES = (
    *("auto", "adaptive", "spectral", "dalrtc", "nslrtc", "slrtc", "ais-impute", "damc-l0"),
    *("damc-l1", "falrtc", "halrtc", "silrtc", "softimpute", "tmac"),
)
# The packages of each extra. A hint names them, since xtc itself is on no package index.
EXTRAS = {
    "netcdf": "netCDF4",
    "geotiff": "rioxarray tifffile",
    "excel": "openpyxl",
    "images": "imagecodecs pillow tifffile",
    "parquet": "pyarrow",
    "plot": "matplotlib",
    "s3": "s3fs",
    "demo": "netCDF4 matplotlib iris-sample-data",
}


class XtcError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class WorkersChanged(XtcError):
    """A run on a cluster must start again, from its checkpoints if it has any."""

    def __init__(self, message: str = ""):
        super().__init__(
            message
            or "the cluster lost part of the tensor, most likely with a worker that died or ran "
            "out of memory. Run again with store=, and with more workers or more memory for each."
        )


class DamagedCheckpoint(XtcError):
    """Stored blocks cannot be gone on from, so the pass must begin again."""


class XtcWarning(UserWarning):
    """Something the user should know about a result. The report repeats it."""


def warn(message: str) -> None:
    """Warn, pointing at the user's own line of code."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("xtc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XtcWarning, stacklevel=level)


def optional(module: str, purpose: str, extra: str) -> Any:
    """Import what needs an extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        packages = EXTRAS.get(extra, error.name)
        raise XtcError(
            f"{purpose} needs {error.name}. Install it with: pip install {packages}"
        ) from error


def wrapped(text: str, label: str, width: int = 80) -> str:
    """After a label, and indented to match. No word is broken."""
    whole: Any = {"break_long_words": False, "break_on_hyphens": False}
    indent = " " * len(label)
    return textwrap.fill(text, width, initial_indent=label, subsequent_indent=indent, **whole)


def printable(text: object) -> str:
    """With control characters spelt out, so that a name from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def describe(name: Hashable) -> str:
    return "the array" if name is None else f"variable {name!r}"


@contextmanager
def about(name: Hashable, verb: str = "complete") -> Iterator[None]:
    """Name the variable in any XtcError raised inside."""
    try:
        yield
    except XtcError as error:
        error.args = (f"Cannot {verb} {describe(name)}: {error}",)
        raise


def require_number(name: str, value: object, *, zero_allowed: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero_allowed and number == 0)):
            return number
    bound = "of 0 or more" if zero_allowed else "above 0"
    raise XtcError(f"{name}={value!r} is not valid. Give a finite number {bound}.")


def require_share(name: str, value: object, *, ends_allowed: bool = True) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (ends_allowed and number in (0, 1)):
            return number
    bounds = "from 0 to 1" if ends_allowed else "above 0 and below 1"
    raise XtcError(f"{name}={value!r} is not valid. Give a number {bounds}.")


def require_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise XtcError(f"{name}={value!r} is not valid. Give True or False.")
    return bool(value)


def require_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise XtcError(f"{name}={value!r} is not valid. Give a whole number of {least} or more.")


def unknown_method(method: object) -> XtcError:
    return XtcError(
        f"method={method!r} is not known. Use one of {', '.join(METHOD_NAMES)}, a report's choice, "
        "or a method object such as xtc.DaLRTC(lam=65)."
    )
