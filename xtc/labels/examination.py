"""Reading a variable once, to learn its gaps, domain, spread and alphabet."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr

from xtc.engine.blocks.folding import fold
from xtc.engine.grid import Array, Region
from xtc.errors import XtcError
from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, domain, encoding, gaps, holes, kinds, outages
from xtc.labels.alphabet import Alphabet
from xtc.labels.dates import CYCLE_NAMES, calendar_axes, is_time
from xtc.labels.facts import Facts, Reader, empty_map, opened
from xtc.labels.geography import periodic_axes
from xtc.labels.marks import Marks, marks_of, reinterpreted, zeros_read_as_gaps
from xtc.labels.rules import GapRules
from xtc.labels.survey import Survey
from xtc.labels.undeclared import Implied
from xtc.labels.variable import GappyVariable, check_kind

MOST_CLASSES = 4096


def examine(given: xr.DataArray, rules: GapRules, is_hashed: bool = False) -> GappyVariable:
    """The variable's one description. `is_hashed` adds the fingerprint that checkpoints need."""
    check_kind(given)
    array = reinterpreted(given, rules.missing)
    with _reading():
        values = array.data if array.chunks else np.asarray(array.data)
    marks = marks_of(array, rules.missing)
    allowed = _in_kind(gaps.allowed_cells(array, rules.mask), values)
    alphabet = alphabets.declared(rules.alphabet, array.attrs)
    if alphabets.is_auto(rules.alphabet) and (members := kinds.enumeration(array)):
        alphabet = alphabet or Alphabet(members, ordered=False)
    is_declared = bool(alphabet)
    is_flag = alphabets.is_auto(rules.alphabet) and (rules.is_flag or kinds.is_flag(array))
    if is_flag or (not alphabet and alphabets.is_classes(rules.alphabet)):
        alphabet = _classes(values, allowed, marks)
    storage = encoding.integer_storage(array)
    from_storage = storage if not alphabet and alphabets.is_auto(rules.alphabet) else None
    grid = alphabet.symbols if alphabet else from_storage

    chosen = gaps.named_mask(rules.domain, array, "domain")
    wanted: Array = np.ones((1,) * array.ndim, bool)
    if not isinstance(chosen, str):
        wanted = _in_kind(gaps.aligned(chosen, array, "domain"), values)
    times, sides = _watched_axes(array, rules) if alphabets.is_auto(chosen) else ((), ())
    with _reading():
        reader = Reader(array.shape, marks, grid, is_hashed, times, sides)
        facts, marks, warnings = _read(reader, array, rules, values, allowed, wanted)
    survey, to_fill = facts.survey, facts.to_fill

    warnings += _suspicions(array, survey, rules, is_declared)
    if sides and survey.observed:
        warnings += domain.open_edges(array, facts.edges, sides, survey.observed)
    empty = array.size - survey.observed - survey.infinite
    reasons = ["outside the domain"] * (to_fill < empty)
    if alphabets.is_auto(chosen) and survey.observed:
        for kept, reason, message in domain.automatic(array, facts.sightings, facts.seen):
            wanted = wanted & kept
            reasons.append(reason)
            warnings.append(message)
        to_fill -= int((~wanted).sum()) * (array.size // wanted.size)
    is_holes, observed = isinstance(chosen, str) and chosen == "holes", cast(Any, None)
    if is_holes or rules.max_gap is not None:
        observed = gaps.observed_cells(values, allowed, marks)
    if is_holes:
        with _reading():
            holes.enclosed(array, observed, inside := empty_map(array.shape))
        wanted = opened(inside, values)
        reasons.append("not enclosed by observations")
    if rules.max_gap is not None:
        wanted = blocks.like(wanted, values) & ~outages.too_long(array, observed, rules.max_gap)
        reasons.append("in outages longer than max_gap")
    if observed is not None:
        with _reading():
            to_fill = fold(_count_to_fill, _total, observed, wanted)
    # An encoding that the values have outgrown says nothing about them.
    if from_storage and survey.observed and not survey.strays:
        alphabet = Alphabet(from_storage.between(survey.least, survey.most))
    found = survey, facts.seen, to_fill, alphabet, storage, marks, warnings
    periodic, reasons = periodic_axes(array, rules.periodic), reasons * (to_fill < empty)
    return GappyVariable(array, given.dtype, values, allowed, wanted, *found, periodic, reasons)


def _watched_axes(array: xr.DataArray, rules: GapRules) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those of time, which show what is land, or else those of a map, whose edges hint at it."""
    if times := calendar_axes(array):
        return times, ()
    is_marked = rules.mask is not None or gaps.mask_name(array.name) in array.coords
    is_timed = all(is_time(array[dim]) or str(dim).lower() in CYCLE_NAMES for dim in array.dims)
    sides = holes.map_axes(array)
    return (), sides if len(sides) == 2 and not (is_marked or is_timed) else ()


def _read(
    reader: Reader, array: xr.DataArray, rules: GapRules, *cells: Any
) -> tuple[Facts, Marks, list[str]]:
    """Reads a second time if the least or the greatest value is a mark that its format implies."""
    facts = reader.read(*cells)
    is_told = any(math.isnan(value) for value in rules.missing or ())
    implied = None if is_told else Implied.of(array)
    if not implied or not facts.survey.observed:
        return facts, reader.marks, []
    if implied.is_an_end_of(facts.survey):
        marks = marks_of(array, (*(rules.missing or ()), implied.code))
        if implied.is_far_from((without := replace(reader, marks=marks).read(*cells)).survey):
            return without, marks, [] if implied.code else [implied.doubt(is_gap=True)]
    elif not (facts.survey.least < implied.value < facts.survey.most and implied.is_zarr):
        return facts, reader.marks, []
    return facts, reader.marks, [implied.doubt(is_gap=False)]


def _in_kind(mask: Any, values: Array) -> Any:
    """A mask for values in memory is in memory too."""
    return mask if isinstance(values, da.Array) else np.asarray(mask)


def _count_to_fill(_: Region, observed: np.ndarray, wanted: np.ndarray) -> int:
    return int(np.count_nonzero(wanted > observed))


def _total(*counts: int) -> int:
    return sum(counts)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:  # what stores and codecs raise
        raise XtcError(
            f"its data could not be read ({error}). Check that the source is whole and readable."
        ) from error


def _classes(values: Array, allowed: Array, marks: Marks) -> Alphabet | None:
    with _reading():
        found = fold(partial(_distinct, marks), _united, values, allowed)
    if len(found) > MOST_CLASSES:
        raise XtcError(
            f"it has over {MOST_CLASSES:,} distinct values, too many for classes. Check the "
            "variable, or complete it as numbers."
        )
    return Alphabet(sorted(found), ordered=False) if found else None


def _distinct(marks: Marks, _: Region, values: np.ndarray, allowed: np.ndarray) -> set[float]:
    observed = marks.observed(values, allowed) & np.isfinite(values)
    return set(np.unique(values[observed])[: MOST_CLASSES + 1].tolist())


def _united(*parts: set[float]) -> set[float]:
    return set(sorted(set().union(*parts))[: MOST_CLASSES + 1])


def _suspicions(
    array: xr.DataArray, survey: Survey, rules: GapRules, has_alphabet: bool
) -> list[str]:
    found, spread = [], survey.usual_most - survey.usual_least
    for value in (survey.least, survey.most) if math.isfinite(spread) else ():
        distance = max(survey.usual_least - value, value - survey.usual_most)
        if distance > spread / 2 and not has_alphabet:
            found.append(
                f"the value {value:.6g} lies far from all the others and looks like a mark for "
                f"gaps, but the data does not declare it. If so, pass missing={value:.6g} "
                f"(--missing {value:.6g})."
            )
    if rules.missing is None and survey.observed < array.size and zeros_read_as_gaps(array):
        found.append(
            "every 0 is read as a gap, because Zarr 2 makes that the fill value by default. To "
            "keep zeros, name the real mark with missing= (--missing), or nan if there is none. "
            "If they are gaps, missing=0 says so."
        )
    return found
