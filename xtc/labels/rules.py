"""What the user says about a variable's gaps and values."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

Outage = int | str | timedelta


@dataclass
class GapRules:
    """The keywords of `complete` that a variable's description depends on."""

    alphabet: Any = "auto"  # or "classes", None, an Alphabet or its values
    mask: Any = None  # an array, or a variable's name
    domain: Any = "auto"  # or "all" or "holes", or as the mask
    missing: tuple[float, ...] | None = None
    max_gap: Outage | Mapping[Hashable, Outage] | None = None
    circular: float | bool | None = None
    covariates: Any = "auto"  # or None, or names
    periodic: tuple[Hashable, ...] | None = None
    is_flag: bool = False  # as its Dataset has it, though it may not say so itself
