"""Checks on the keywords that are plain values. They import little, so a bad flag fails at once."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from xtc.errors import (
    METHOD_NAMES,
    XtcError,
    require_integer,
    require_number,
    require_share,
    require_switch,
    unknown_method,
)


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the keywords that can be checked alone, in their usual types."""
    return {
        name: check(name, given[name])
        for name, check in CHECKS.items()
        if name in given and (given[name] is not None or name in REQUIRED)
    }


def _method(_: str, value: Any) -> Any:
    if isinstance(value, str) and "{" not in value and value not in METHOD_NAMES:
        raise unknown_method(value)
    return value


def _effort(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value in ("normal", "fast")):
        raise XtcError(f'{name}={value!r} is not valid. Give "normal" or "fast".')
    return value


def _size(name: str, value: Any) -> int:
    size = value
    is_text = isinstance(value, str) and re.fullmatch(r"(?i)[\d.e+_ ]*([kmgtp]i?)?b? *", value)
    if is_text or isinstance(value, float):
        from dask.utils import parse_bytes

        with suppress(OverflowError, ValueError):
            size = parse_bytes(value)
    if type(size) is not int or size <= 0:
        raise XtcError(f'{name}={value!r} is not valid. Give a size such as "2GB".')
    return size


def _bounds(name: str, bounds: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = [bounds] if isinstance(bounds, str) else bounds
        low = float(-math.inf if low is None else low)
        high = float(math.inf if high is None else high)
        if low <= high:
            return low, high
    raise XtcError(
        f"{name}={bounds!r} is not valid. Give the least and the greatest value that a fill may "
        "take, or None for either, as in bounds=(0, None)."
    )


CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "method": _method,
    "effort": _effort,
    "seed": partial(require_integer, least=0),
    "max_iter": partial(require_integer, least=1),
    "tol": partial(require_number, zero_allowed=True),
    "memory": _size,
    "interval": partial(require_share, ends_allowed=False),
    "samples": partial(require_integer, least=1),
    "update": require_switch,
    "snap": require_switch,
    "overwrite": require_switch,
    "progress": require_switch,
    "bounds": _bounds,
    "circular": lambda name, value: (
        value is not False and require_number(name, value, zero_allowed=True)
    ),
}
REQUIRED = "effort", "seed", "snap", "overwrite", "update"  # the others may be None
