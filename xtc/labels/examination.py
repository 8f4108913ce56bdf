"""Reading a variable once, to learn its gaps, domain, spread and alphabet."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from xtc.errors import XtcError
from xtc.labels import alphabet as alphabets
from xtc.labels import blocks, domain, encoding, gaps, outages
from xtc.labels import survey as surveys
from xtc.labels.alphabet import Alphabet
from xtc.labels.dates import time_axes
from xtc.labels.marks import as_meant, marks_of, zeros_read_as_gaps
from xtc.labels.survey import Survey
from xtc.labels.variable import GappyVariable, check_kind
from xtc.options import Options

MOST_CLASSES = 4096


def examine(given: xr.DataArray, options: Options) -> GappyVariable:
    check_kind(given)
    array = as_meant(given, options.missing)
    with _reading():
        values = array.data if array.chunks else np.asarray(array.data)
    marks = marks_of(array, options.missing)
    observed = gaps.observed_cells(array, values, options.mask, marks)
    alphabet = alphabets.declared(options.alphabet, array.attrs)
    is_declared = bool(alphabet)
    if not alphabet and alphabets.is_classes(options.alphabet):
        alphabet = _classes(values, observed)
    storage = encoding.integer_storage(array)
    from_storage = storage if not alphabet and alphabets.is_auto(options.alphabet) else None
    grid = alphabet._symbols if alphabet else from_storage
    hashed = [] if options.store is None else blocks.positions(values)
    survey = blocks.fold_blocks(surveys.survey, surveys.merge, values, observed, *hashed, grid=grid)

    chosen = gaps.named_mask(options.domain, array, "domain")
    counts: dict[str, Any] = {"seen": gaps.slices_seen(observed)}
    wanted: Any = np.ones((1,) * array.ndim, bool)
    if not isinstance(chosen, str):
        wanted = gaps.aligned(chosen, array, "domain")
        counts["to_fill"] = (blocks.like(wanted, values) & ~observed).sum()
    elif chosen == "auto" and (times := time_axes(array)):
        # Fetched now: left lazy, each block of the result would wait for all the other times.
        sightings = observed.sum(axis=times, keepdims=True, dtype=np.int32)
        counts["sightings"] = sightings.clip(0, 3).astype(np.uint8)
    survey, counts = _computed(survey, counts)

    warnings = _suspicions(array, survey, options, is_declared)
    to_fill = int(counts.get("to_fill", array.size - survey.observed))
    if alphabets.is_auto(chosen) and survey.observed:
        for kept, message in domain.automatic(array, counts.get("sightings"), counts["seen"]):
            wanted = wanted & kept
            warnings.append(message)
        to_fill -= int(np.count_nonzero(~wanted)) * (array.size // wanted.size)
    wanted = blocks.like(wanted, values)
    if options.max_gap is not None:
        wanted = wanted & ~outages.too_long(array, observed, options.max_gap)
        [to_fill] = map(int, _computed((wanted & ~observed).sum()))
    # An encoding that the values have outgrown says nothing about them.
    if from_storage and survey.observed and not survey.strays:
        alphabet = Alphabet(from_storage.between(survey.least, survey.most))
    facts = survey, counts["seen"], to_fill, alphabet, storage, marks, warnings
    return GappyVariable(array, given.dtype, values, observed, wanted, *facts)


def _computed(*deferred: Any) -> Any:
    with _reading():
        return blocks.computed(*deferred)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError) as error:  # what stores and codecs raise
        raise XtcError(
            f"its data could not be read ({error}). Check that the source is whole and readable."
        ) from error


def _classes(values: Any, observed: Any) -> Alphabet | None:
    [found] = _computed(blocks.fold_blocks(_distinct, _united, values, observed))
    if len(found) > MOST_CLASSES:
        raise XtcError(
            f"it has over {MOST_CLASSES:,} distinct values, too many for classes. Check the "
            "variable, or complete it as numbers."
        )
    return Alphabet(sorted(found), ordered=False) if found else None


def _distinct(values: np.ndarray, observed: np.ndarray) -> set[float]:
    return set(np.unique(values[observed & np.isfinite(values)])[: MOST_CLASSES + 1].tolist())


def _united(*parts: set[float]) -> set[float]:
    return set(sorted(set().union(*parts))[: MOST_CLASSES + 1])


def _suspicions(
    array: xr.DataArray, survey: Survey, options: Options, has_alphabet: bool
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
    if options.missing is None and survey.observed < array.size and zeros_read_as_gaps(array):
        found.append(
            "every 0 is read as a gap, because Zarr 2 makes that the fill value by default. To "
            "keep zeros, name the real mark with missing= (--missing), or nan if there is none. "
            "If they are gaps, missing=0 says so."
        )
    return found
