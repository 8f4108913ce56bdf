"""The columns that label a table's cells, as dims."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xtc.errors import XtcError, warn
from xtc.io.tables import spellings
from xtc.io.tables.columns import Table
from xtc.labels.dates import COMPACT_FORMS, as_dates, calendar_numbers, duration, is_named_for_time

MOST_CELLS = 100_000_000
ZONE = re.compile(r"\d:\d\d(?::\d\d(?:\.\d+)?)? ?(Z|[-+]\d\d(?::?\d\d)?)$")
OFF_THE_STEP = 0.25  # the share of a step by which a stamp may be early or late


@dataclass(frozen=True)
class Key:
    codes: np.ndarray  # each row's index along the dim
    labels: np.ndarray  # in order
    typed: np.ndarray | None  # the labels as they are to be written, unless as ISO dates

    @property
    def is_time(self) -> bool:
        return self.labels.dtype.kind == "M"


def key_of(table: Table, name: str) -> Key:
    codes, typed = table.distinct(name)
    if (blank := typed.isna() | (typed == "")).any():
        raise XtcError(
            f"{typed.index[blank][0]} has no {name}. Give it one, or remove it if it is a note or "
            "a total."
        )
    meant, is_kept = _meaning(table, name, typed)
    places: Any = calendar_numbers(meant.to_numpy()) if meant.dtype == object else None
    is_calendar = places is not None and len(set(places)) == len(places)
    _, firsts, order = np.unique(
        places if is_calendar else meant.to_numpy(), return_index=True, return_inverse=True
    )
    labels, texts = meant.to_numpy()[firsts], typed.to_numpy()[firsts]
    if is_kept and meant.dtype.kind == "f" and texts.dtype == object:
        texts = np.array([str(text).replace(",", ".") for text in texts], object)
    if not (table.reading.step and labels.dtype.kind == "M"):
        return Key(order[codes], labels, texts if is_kept else None)
    every, indices = _on_steps(labels, table.reading.step)
    return Key(indices[order][codes], every, _retyped(every, indices, texts))


def _meaning(table: Table, name: str, typed: pd.Series) -> tuple[pd.Series, bool]:
    """The labels, and whether to write them as they were typed. Codes such as 007 are text."""
    reading, is_time = table.reading, is_named_for_time(name)
    if not pd.api.types.is_string_dtype(typed):
        dates = as_dates(pd.Index(typed.infer_objects()), is_time)
        return (typed.infer_objects() if dates is None else pd.Series(dates)), True
    texts = typed.astype(str)
    dotted = texts.str.replace(",", ".") if table.is_local or reading.decimal == "," else texts
    is_numeric = dotted.str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?").all()
    is_padded = is_time or name.lower() in ("hour", "minute")
    is_numeric |= is_padded and texts.str.fullmatch(r"\d{1,15}").all()
    if not is_numeric or (is_time and (reading.date_format or texts.str.len().eq(8).all())):
        form = reading.date_format if is_time or not is_numeric else None
        if (found := spellings.dates(texts, name, form, is_time)) is not None:
            return found, bool(found.dtype.kind == "m" or texts.str.match(r"\d{4}-\d\d").all())
    if is_numeric and (dates := as_dates(pd.Index(texts, object), is_time)) is not None:
        return pd.Series(dates), True
    if is_numeric and (numbers := pd.to_numeric(dotted)).is_unique:
        return numbers, True
    return texts.str.normalize("NFC").astype(object), True  # macOS spells accents apart


def _on_steps(dates: np.ndarray, text: str) -> tuple[np.ndarray, np.ndarray]:
    """Every step from the first date to the last, and the index of the nearest for each date."""
    try:
        step = duration(text).to_timedelta64()
    except ValueError as error:
        raise XtcError(f"--step {text} is not valid. Give a duration such as 1h or 1D.") from error
    if (count := (dates[-1] - dates[0]) / step) > MOST_CELLS:
        raise XtcError(f"--step {text} makes {count:,.0f} steps, and the limit is {MOST_CELLS:,}.")
    first = pd.Timestamp(dates[0])
    starts = [first]
    if ((dates - dates[0]) % step).any():  # then the clock was loose, and meant round times
        roundings = (pd.Timedelta(step), *(pd.Timedelta(step) / part for part in (2, 24)))
        starts = [first.round(each) for each in roundings]
    for start in starts:
        steps = (dates - start.to_datetime64()) / step
        if not (strays := np.abs(steps - np.rint(steps)) > OFF_THE_STEP).any():
            indices = np.rint(steps).astype(int)
            return pd.date_range(
                start, periods=indices[-1] + 1, freq=pd.Timedelta(step)
            ).to_numpy(), indices
    raise XtcError(f"{dates[strays][0]} is not on a step of {text}. Give a shorter --step.")


def _retyped(every: np.ndarray, indices: np.ndarray, typed: np.ndarray) -> np.ndarray | None:
    """Steps in the form of the stamps, if that is compact or has a zone. Each has the last zone."""
    first, dates = typed[0], pd.DatetimeIndex(every)
    if str(first).isdigit() and len(str(first)) > 8:
        texts = dates.strftime(COMPACT_FORMS[len(str(first))]).to_numpy(object)
        return texts if isinstance(first, str) else texts.astype(np.int64)
    if getattr(first, "tzinfo", None):
        return dates.tz_localize("UTC").tz_convert(first.tzinfo).to_numpy(object)
    if not all(isinstance(text, str) and ZONE.search(text) for text in typed):
        return None
    latest = np.searchsorted(indices, np.arange(len(every)), "right") - 1
    zones = np.array([ZONE.findall(text)[0] for text in typed], object)[latest]
    offsets = {zone: pd.Timestamp(f"2000-01-01T00:00{zone}").utcoffset() for zone in set(zones)}
    local = dates + pd.to_timedelta([offsets[zone] for zone in zones])
    return local.strftime(f"%Y-%m-%d{first[10]}%H:%M:%S").to_numpy(object) + zones


def warn_of_lookalikes(name: str, key: Key) -> None:
    """A stray spelling of a label would become a series of its own, nearly all of it invented."""
    if key.labels.dtype != object or pd.api.types.infer_dtype(key.labels) != "string":
        return
    labels = pd.Series(key.labels, dtype=object)
    plain = labels.str.normalize("NFKC").str.casefold().str.replace(r"\s|\W+$", "", regex=True)
    counts = pd.Series(np.bincount(key.codes))
    if (is_rare := 4 * counts < counts.groupby(plain).transform("max")).any():
        first, second = labels[plain == plain[is_rare].iloc[0]][:2]
        warn(
            f"{name} has both {first!r} and {second!r}, which count as two. If they are "
            "one, spell them alike."
        )


def notes_on_absent_times(name: str, key: Key) -> list[str]:
    """One, if the times are regular but for some that have no row."""
    if not key.is_time or len(steps := np.diff(key.labels)) < 4:
        return []
    usual = np.sort(steps)[len(steps) // 2]
    if (steps % usual).any() or not (absent := int((steps // usual - 1).sum())):
        return []
    step: Any = pd.tseries.frequencies.to_offset(pd.Timedelta(usual))
    days, rest = divmod(pd.Timedelta(usual), pd.Timedelta("1D"))
    text = f"{step.n}{step.name}" if rest else f"{days}D"
    return [f"{absent:,} steps of {name} have no row, and are not added. --step {text} adds them."]
