"""The values a variable may take, and how they are kept in its attributes."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xtc.errors import XtcError
from xtc.kernels.symbols import Lattice, Listed, Symbols, compact

LONGEST_LISTED = 1024  # a longer, evenly spaced alphabet is stored as its start, step and size


class Alphabet:
    """The values that cells may take. `ordered=False` marks class codes, which have no order."""

    __slots__ = ("_ordered", "_symbols")

    def __init__(self, values: ArrayLike | Symbols, ordered: bool = True):
        self._symbols, self._ordered = _symbols_of(values), bool(ordered)

    @property
    def values(self) -> np.ndarray:
        """The distinct values, ascending."""
        return self._symbols.values.copy()

    @property
    def symbols(self) -> Symbols:
        """The values as the solvers take them, which need not be listed."""
        return self._symbols

    @property
    def ordered(self) -> bool:
        return self._ordered

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alphabet) and to_attrs(self) == to_attrs(other)

    def __hash__(self) -> int:
        return hash((self._symbols.size, self.ordered))

    def __repr__(self) -> str:
        return f"Alphabet({to_attrs(self)['alphabet']}, ordered={self.ordered})"


def _symbols_of(values: Any) -> Symbols:
    if isinstance(values, Symbols):
        return values
    if isinstance(values, range) and len(values) > LONGEST_LISTED:
        return Lattice(min(values[0], values[-1]), abs(values.step), len(values))
    try:
        array = np.atleast_1d(sorted(values) if isinstance(values, set | frozenset) else values)
    except (TypeError, ValueError):
        array = np.empty(0)
    if not (
        array.dtype.kind in "biuf" and array.ndim == 1 and array.size and np.isfinite(array).all()
    ):
        raise XtcError(
            f"the alphabet {values!r:.80} is not a flat list of finite numbers. "
            "Give the values that cells may take, or alphabet=None for continuous data."
        )
    return Listed(np.unique(array.astype(np.float64)))


def declared(option: Any, attrs: Mapping[Hashable, Any]) -> Alphabet | None:
    """The alphabet that the caller or the attributes name, if any."""
    if option is None or isinstance(option, Alphabet):
        return option
    if is_classes(option):
        found = declared("auto", attrs)
        return found and Alphabet(found.symbols, ordered=False)
    if not is_auto(option):
        return Alphabet(option)
    if "alphabet" in attrs:
        return Alphabet(_unpacked(attrs["alphabet"]), attrs.get("alphabet_ordered", True))
    if "flag_values" in attrs:
        return Alphabet(_unpacked(attrs["flag_values"]), ordered=False)
    return None


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def is_classes(option: Any) -> bool:
    return isinstance(option, str) and option == "classes"


def _unpacked(stored: Any) -> Any:
    if not isinstance(stored, str):
        return stored
    try:
        if not stored.lstrip().startswith("{"):  # "0, 1, 2", as older CF files have it
            return [float(word) for word in stored.strip("[] ").replace(",", " ").split()]
        lattice = Lattice(**json.loads(stored))
        return lattice if lattice.step > 0 and lattice.size > 0 else stored
    except (TypeError, ValueError):
        return stored


def to_attrs(alphabet: Alphabet) -> dict[str, Any]:
    """Attributes in types that both Zarr and NetCDF can hold."""
    symbols = alphabet.symbols
    if symbols.size > LONGEST_LISTED:
        symbols = compact(symbols)
    stored: Any
    if isinstance(symbols, Lattice) and symbols.size > LONGEST_LISTED:
        start, step = float(symbols.start), float(symbols.step)
        stored = json.dumps({"start": start, "step": step, "size": symbols.size})
    else:
        values = symbols.values
        is_whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**63
        stored = (values.astype(np.int64) if is_whole else values).tolist()
    return {"alphabet": stored} | ({} if alphabet.ordered else {"alphabet_ordered": 0})
