"""Which dims are time, and their labels as dates."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

TIME_NAMES = {"t", "time", "times", "date", "datetime", "day", "week", "month", "year"}
# Dims that hold a part of the time. A place that is seen in any of their slices is not land.
CYCLE_NAMES = {
    *("doy", "dayofyear", "day_of_year", "yday", "julian_day", "dekad", "pentad", "season"),
    *("weekday", "dayofweek", "weekofyear", "hour", "minute", "years", "months", "days", "hours"),
}
DAY = pd.Timedelta(days=1)
DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
COMPACT_FORMS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"


def time_axes(array: xr.DataArray) -> tuple[int, ...]:
    """The axes along which time runs, unless they are all there is."""
    axes = tuple(axis for axis, dim in enumerate(array.dims) if is_time(array[dim]))
    return axes if len(axes) < array.ndim else ()


def calendar_axes(array: xr.DataArray) -> tuple[int, ...]:
    """As `time_axes`, with the dims that hold a part of the time, such as the day of the year."""
    parts = {n for n, dim in enumerate(array.dims) if str(dim).lower() in CYCLE_NAMES}
    axes = tuple(sorted({*time_axes(array), *parts}))
    return axes if len(axes) < array.ndim else ()


def cycles_of(array: xr.DataArray) -> dict[int, tuple[float, ...]]:
    """For each dim of dates: the steps in a day, a week and a year, if that is 4 or more."""
    found: dict[int, tuple[float, ...]] = {}
    for axis, dim in enumerate(array.dims):
        index = array.indexes.get(dim)
        if not isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex) or len(index) < 8:
            continue
        step = np.median(np.abs(pd.to_timedelta(list(index[1:1000] - index[:-1][:999])) / DAY))
        year = DAYS_IN_A_YEAR.get(getattr(index, "calendar", ""), 365.25)
        if 28 <= step <= 31 or 89 <= step <= 92:  # months or seasons, which are uneven
            found[axis] = (float(round(year / step / 4) * 4),)
        elif step > 0 and (lengths := [n / step for n in (1, 7, year) if n / step >= 4]):
            found[axis] = tuple(float(round(length, 6)) for length in lengths)
    return found


def is_time(coordinate: xr.DataArray) -> bool:
    return (
        str(coordinate.name).lower() in TIME_NAMES
        or str(coordinate.attrs.get("axis")) == "T"
        or str(coordinate.attrs.get("standard_name")) == "time"
        or moments(coordinate) is not None
    )


def is_named_for_time(name: Hashable) -> bool:
    text = str(name).lower()
    return "date" in text or "time" in text or text in TIME_NAMES


def is_time_name(name: Hashable) -> bool:
    """Stricter than `is_named_for_time`, which leaves it to the labels: travel_time is no time."""
    word = r"(t|time|times|date|datetime|timestamp|day|week|month|year|doy|hour|minute)"
    return bool(
        re.fullmatch(
            rf"{word}([\W_]*(start|end|utc|gmt|local|stamp|time|\(.*\)))?", str(name).lower()
        )
    )


def moments(coordinate: xr.DataArray) -> np.ndarray | None:
    """Numbers that measure the time, if the labels are dates or durations in any form."""
    index = coordinate.indexes.get(coordinate.name)
    if index is None or isinstance(index, pd.MultiIndex) or index.hasnans or not len(index):
        return None
    if " since " in str(coordinate.attrs.get("units")) and index.dtype.kind in "iuf":
        return index.to_numpy()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex | xr.CFTimeIndex):
        return index.asi8
    dates = as_dates(index, is_named_for_time(coordinate.name))
    return None if dates is None else dates.asi8


def as_dates(labels: pd.Index, is_expected: bool) -> pd.DatetimeIndex | None:
    """From date objects, ISO text, or where dates are expected stamps such as 202001010030."""
    kind, form = pd.api.types.infer_dtype(labels), None
    if kind in ("string", "integer"):
        first = str(labels[0])
        if is_expected and first.isdigit() and first[:2] in ("18", "19", "20", "21"):
            form = COMPACT_FORMS.get(len(first))
        elif first[:4].isdigit() and first[4:5] == "-":
            form = "ISO8601"
        if not form:
            return None
        labels = labels.astype(str)
    elif kind not in ("date", "datetime"):
        return None
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    return None if dates.hasnans else dates.tz_localize(None)


def calendar_numbers(labels: np.ndarray) -> np.ndarray | None:
    """For the English names of months or weekdays, whole or cut short: their numbers from 1."""
    words = [str(label).lower().rstrip(".") for label in labels[:32]]
    for names in MONTHS, WEEKDAYS:
        found = [[n for n, name in enumerate(names, 1) if name.startswith(w)] for w in words]
        if 2 < len(labels) == len(words) and all(len(w) > 2 for w in words) and all(found):
            return np.array([numbers[0] for numbers in found])
    return None


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Coordinates of "days since ..." decoded, where their calendar allows it."""
    for name, coordinate in list(dataset.coords.items()):
        if coordinate.dtype.kind in "iuf" and " since " in str(coordinate.attrs.get("units")):
            try:
                with warnings.catch_warnings(action="ignore"):
                    dates = xr.coders.CFDatetimeCoder().decode(coordinate.variable).load()
                dataset = dataset.assign_coords({name: dates})
            except (ImportError, OverflowError, ValueError):  # such as months, which have no length
                pass
    return dataset


def duration(text: object) -> pd.Timedelta:
    """Raises ValueError unless it is a length of time above 0, such as "6h" or "1d"."""
    if str(text).replace(".", "").isdigit():
        raise ValueError("it has no unit")
    found = pd.Timedelta(text[:-1] + "D" if isinstance(text, str) and text.endswith("d") else text)
    if not found > pd.Timedelta(0):
        raise ValueError("it is not above 0")
    return found
