"""Which of a table's columns label its cells, and which hold its values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xtc.errors import XtcError
from xtc.io.tables.columns import Table
from xtc.io.tables.keys import Key, key_of
from xtc.labels.dates import calendar_numbers, is_named_for_time, is_time_name
from xtc.labels.gaps import mask_name
from xtc.labels.kinds import FLAG_NAME
from xtc.labels.result import companion_names

LABEL_NAME = re.compile(
    r"(?i)(\w+[\W_])?(id|code|name)|(station|site|sensor|device|user|item|movie)(id)?"
)
PLACE_NAME = re.compile(r"(?i)x|y|z|lat\w*|lon\w*|depth|level|height")
DATE_PARTS = ("year", "month", "day", "hour", "minute")
MOSTLY = 0.9


@dataclass(frozen=True)
class Roles:
    keys: dict[str, Key]  # by dim
    values: list[str]

    @property
    def is_wide(self) -> bool:
        return len(self.keys) == 1


def roles_of(table: Table) -> Roles:
    """As the user names them, and otherwise as the columns show. Raises if that is in doubt."""
    columns, reading = list(table.rows.columns), table.reading
    dims, values = (_named(columns, names) for names in (reading.dims, reading.values))
    added = {extra for name in columns for extra in (mask_name(name), *companion_names(name))}
    free = [name for name in columns if name not in (*dims, *values, *added)]
    if set(dims) & set(values):
        raise _choices(table, "a column cannot be both a dim and a value")
    keys = _without_aliases({dim: key_of(table, dim) for dim in dims}) or _guessed(
        table, free, values
    )
    if reading.step and not any(key.is_time for key in keys.values()):
        raise XtcError(
            f"--step needs dates, and there are none in {' or '.join(keys)}. Give their form with "
            "--date-format, or name their column with --dims."
        )
    free = [name for name in free if name not in keys]
    if len(keys) == 1:
        free = [name for name in free if not _is_time(table, name) and name not in dims]
        values = [n for n in columns if n in values or (n in free and _is_measured(table, n))]
    else:
        values = values or _long_values(table, free, keys)
    if not values:
        raise _choices(table, "no column is left that holds numbers")
    return Roles(keys, values)


def is_key_name(name: str) -> bool:
    return bool(LABEL_NAME.fullmatch(name)) or is_time_name(name)


def _named(columns: list[str], names: Sequence[str]) -> list[str]:
    found = []
    for name in names:
        if not (
            matches := [each for each in columns if each.casefold() == name.strip().casefold()]
        ):
            choices = ", ".join(map(repr, columns))
            raise XtcError(f"there is no column {name!r}. Choose from {choices}.")
        found.append(name if name in matches else matches[0])
    return list(dict.fromkeys(found))


def _choices(table: Table, reason: str) -> XtcError:
    return XtcError(
        f"{reason}. The columns are {', '.join(map(repr, table.rows.columns))}. For a long table, "
        "name those that label a cell and the one that holds its value, as in --dims station,time "
        "--var temperature. For a wide one, name the one that labels a row, as in --dims time."
    )


def _is_time(table: Table, name: str) -> bool:
    """By its name, unless its numbers are those of a measurement, as under T or a race's time."""
    if not (is_time_name(name) and table.is_numeric(name)):
        return is_time_name(name)
    numbers = table.numbers(name)
    is_rising = bool((np.diff(numbers) >= 0).all())
    is_first, is_whole = name == table.rows.columns[0], not (numbers % 1).any()
    return not table.has_gaps(name) and (is_rising or is_first or (is_whole and name != "T"))


def _is_measured(table: Table, name: str) -> bool:
    """Whether it holds numbers that are neither flags nor names."""
    if FLAG_NAME.search(name) or not table.is_numeric(name):
        return False
    return not LABEL_NAME.fullmatch(name) or table.has_gaps(name)


def _long_values(table: Table, free: list[str], keys: dict[str, Key]) -> list[str]:
    """The measurements that have gaps, or else the last one. The others are carried over."""
    measured = [name for name in free if _is_measured(table, name) and not _is_time(table, name)]
    if len(free) == 1 or not measured:
        return free[-1:]
    lacks_rows = len(table.rows) < math.prod(len(key.labels) for key in keys.values())

    def varies(name: str) -> bool:  # unlike a station's height, which goes with its label
        groups = (table.rows[name].groupby(key.codes) for key in keys.values())
        return all(group.nunique(dropna=False).max() > 1 for group in groups)

    def is_count(name: str) -> bool:
        return bool((np.diff(table.numbers(name)) >= 1).all())

    measured = [name for name in measured if varies(name)] or measured
    gappy = [n for n in measured if table.has_gaps(n) or (lacks_rows and not is_count(n))]
    return gappy or measured[-1:]


def _without_aliases(keys: dict[str, Key]) -> dict[str, Key]:
    """Less any time that only repeats an earlier one, as the end of a period does its start."""
    kept: dict[str, Key] = {}
    for name, key in keys.items():
        times = [other.codes for other in kept.values() if other.is_time and key.is_time]
        if not any(_count(key.codes, each) == _count(each) == _count(key.codes) for each in times):
            kept[name] = key
    return kept


def _count(*columns: np.ndarray | pd.Series) -> int:
    """Of the distinct combinations."""
    return len(pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).drop_duplicates())


def _guessed(table: Table, free: list[str], values: list[str]) -> dict[str, Key]:
    rows, count = table.rows, len(table.rows)
    labels = [name for name in free if _is_label(table, name)]
    times = [name for name in labels if _is_time(table, name) or _holds_dates(table, name)]
    # Such as station, time, value.
    is_plain = len(free) == 2 + (not values) and labels[:2] == free[:2]
    pair = {name: key_of(table, name) for name in free[:2]} if is_plain else {}
    sizes = [_count(key.codes) for key in pair.values()]
    if pair and 2 * max(sizes) <= count:
        return pair
    if wide := _wide_key(table, free, labels, times):
        return wide
    if pair and count > 4 and min(sizes) > MOSTLY * count:
        raise _choices(table, f"hardly any label of {' or '.join(pair)} comes twice")
    if pair:
        return pair
    # Text and times come first, and numbers only if the rows cannot be told apart without them.
    chosen: list[str] = []
    for name in sorted(labels, key=lambda name: name not in times and table.is_numeric(name)):
        before = _count(*(rows[each] for each in chosen)) if chosen else 1
        is_needed = before < _count(*(rows[each] for each in (*chosen, name)))
        if is_needed and not FLAG_NAME.search(name) and rows[name].nunique() < count:
            chosen.append(name)
    if len(chosen) < 2:
        raise _choices(table, "it is not clear which columns label a cell")
    keys = {name: key_of(table, name) for name in free if name in chosen}
    if (cells := math.prod(len(key.labels) for key in keys.values())) > 2 * count:
        reason = f"with the dims {', '.join(keys)}, its {count:,} rows would become {cells:,}"
        raise _choices(table, reason)
    return keys


def _is_label(table: Table, name: str) -> bool:
    """Whether it could label cells. Numbers with fractions or gaps are mostly measurements."""
    if not table.is_numeric(name) or _is_time(table, name):
        return True
    column = table.rows[name]
    if (column.isna() | (column == "")).any() or table.has_gaps(name):
        return bool(LABEL_NAME.fullmatch(name))
    if not (table.numbers(name) % 1).any() or PLACE_NAME.fullmatch(name):
        return True
    return 2 * column.nunique() <= len(column)


def _holds_dates(table: Table, name: str) -> bool:
    if table.is_numeric(name) and not is_named_for_time(name):
        return False
    try:
        key = key_of(table, name)
    except XtcError:  # which is raised again if it becomes a dim
        return False
    return key.labels.dtype.kind in "Mm" or calendar_numbers(key.labels) is not None


def _wide_key(
    table: Table, free: list[str], labels: list[str], times: list[str]
) -> dict[str, Key] | None:
    """That of a column, mostly of times, which alone tells the rows apart."""
    rows, count = table.rows, len(table.rows)
    parts = {name.lower(): name for name in labels if name.lower() in DATE_PARTS}
    if {"year", "month", "day"} <= set(parts) and _count(
        *(rows[n] for n in parts.values())
    ) == count:
        return {"time" if "time" not in rows else "row time": _key_of_parts(table, parts)}
    others = [name for name in labels if name not in times and not table.is_numeric(name)]
    for name in times or free[:1]:
        if (not times and len(free) > 1 and not _could_label_rows(table, name)) or count < 3:
            continue
        if _count((key := key_of(table, name)).codes) <= (MOSTLY if others else 0.5) * count:
            continue
        if _count(key.codes) <= MOSTLY * count and any(
            2 <= rows[n].nunique() <= 9 for n in labels if n != name
        ):
            continue
        for other in (each for each in labels if each != name and _names_series(table, each, free)):
            raise XtcError(
                f"nearly every row has its own {name}, so with a dim for {other} most of the table "
                "would be invented. If the times are meant to be the same, round them, as with "
                f"--step 1D or --step 1h. If each row stands alone, pass --dims {name}, and if "
                "other columns label the cells, name those with --dims."
            )
        return {name: key}
    return None


def _could_label_rows(table: Table, name: str) -> bool:
    """For a first column that is no time: names, or numbers that rise or fall, as depths do."""
    if not table.is_numeric(name):
        return bool(table.rows[name].is_unique)
    steps = np.diff(table.numbers(name))
    return bool((steps > 0).all() or (steps < 0).all())


def _names_series(table: Table, name: str, free: list[str]) -> bool:
    """Whether it looks like the stations of a long table."""
    counts = table.rows[name].value_counts()
    if not 2 <= len(counts) <= len(table.rows) / 3 or FLAG_NAME.search(name) or "" in counts:
        return False
    if LABEL_NAME.fullmatch(name):
        return True
    is_text = not (table.is_numeric(name) or _is_time(table, name))
    return is_text and (len(free) <= 3 or counts.max() < 1.5 * counts.min())


def _key_of_parts(table: Table, parts: dict[str, str]) -> Key:
    numbers = pd.DataFrame({part: table.numbers(name) for part, name in parts.items()})
    if (dates := pd.to_datetime(numbers, errors="coerce")).hasnans:
        where = table.rows.index[dates.isna()][0]
        raise XtcError(
            f"{table.unit} {where} has no valid date in {', '.join(parts.values())}. Mend it."
        )
    return key_of(Table(dates.to_frame("time"), table.unit, table.reading, False, {}), "time")
