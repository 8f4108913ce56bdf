"""Numbers and dates as people and spreadsheets type them. What could be read two ways is refused.

Each function takes a column's distinct texts, indexed by where each first stands, as in "line 7".
"""

import re

import numpy as np
import pandas as pd

from xtc.errors import XtcError

ABSENT = {
    *("", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null"),
    *(
        "none",
        "nil",
        "missing",
        "\\n",
        "#n/a",
        "#na",
        "#nv",
        "#null!",
        "#value!",
        "#div/0!",
        "#num!",
    ),
}
NUMBER = (
    r"[-+]?(?=[{point}]?\d)([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d*)([{point}]\d*)?([eE][-+]?\d+)?"
)
ORDERS = (
    *("%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %m %y", "%m %d %y", "%y %m %d", "%m %Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %Y", "%B %Y"),
)
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S %f")
TIME_OF_DAY = r"\d{1,2}:\d\d(:\d\d)?"


def numbers(texts: pd.Series, column: str, decimal: str | None, is_local: bool) -> pd.Series:
    """`is_local` says that the file was saved where a comma may be the decimal mark."""
    typed = texts[~texts.str.lower().isin(ABSENT)]
    tidy = _tidied(typed)
    readings = {point: _read_with(tidy, point) for point in decimal or ".,"}
    point, best = max(readings.items(), key=lambda reading: reading[1].notna().sum())
    if best.isna().any():
        where = best.index[best.isna()][0]
        raise XtcError(
            f"{where} has {typed[where]!r} in the column {column!r}, which is not a number with "
            f"{point!r} as its decimal mark. Mend it or leave it empty, or name another column "
            "with --var."
        )
    other = readings.get(",", best)
    if other.notna().all() and (other != best).any() and (is_local or tidy.str.contains(",").any()):
        where = best.index[other != best][0]
        raise XtcError(
            f"{where} has {typed[where]!r} in the column {column!r}, which could be "
            f"{best[where]:g} or {other[where]:g}. Say which mark is the decimal one, with "
            "--decimal . or --decimal ,"
        )
    return best.reindex(texts.index)


def are_numbers(texts: pd.Series) -> pd.Series:
    """With either decimal mark."""
    tidy = _tidied(texts)
    return _read_with(tidy, ".").notna() | _read_with(tidy, ",").notna()


def _tidied(texts: pd.Series) -> pd.Series:
    return texts.str.replace("−", "-").str.replace(r"[\xa0\u2009\u202f]", " ", regex=True)


def _read_with(texts: pd.Series, point: str) -> pd.Series:
    group = "," if point == "." else "."
    pattern = re.compile(NUMBER.format(point=point, group=group), re.ASCII)
    plain = str.maketrans({point: "."} | dict.fromkeys(f"{group} '’"))
    found = [float(text.translate(plain)) if pattern.fullmatch(text) else np.nan for text in texts]
    return pd.Series(found, texts.index, float)


def dates(texts: pd.Series, column: str, form: str | None, is_expected: bool) -> pd.Series | None:
    """None if the column holds something else. Times with a zone become UTC."""
    if texts.str.fullmatch(TIME_OF_DAY).all():
        return pd.to_timedelta(texts.where(texts.str.count(":") == 2, texts + ":00"))
    is_like = texts.str.contains(r"\w[-/., ]+\w") & texts.str.contains(r"\d\d")
    if is_expected:
        is_like |= texts.str.fullmatch(r"(19|20)\d{6}")
    if not form and is_like.mean() <= 0.5:
        return None
    readings = [_parsed(texts, form)] if form else _readings(texts)
    best = max(readings, key=lambda reading: reading.notna().sum())
    if best.notna().mean() <= 0.5 and not is_expected:
        return None
    if best.isna().any():
        where = best.index[best.isna()][0]
        raise XtcError(
            f"{where} has {texts[where]!r} in the column {column!r}, which is not a date in the "
            "form of the others. Mend it, or give the form, as in --date-format %d/%m/%Y."
        )
    for other in readings:
        if other.notna().all() and (other != best).any():
            where = best.index[other != best][0]
            raise XtcError(
                f"{where} has {texts[where]!r} in the column {column!r}, which could be "
                f"{best[where]:%d %B %Y} or {other[where]:%d %B %Y}. Give the form, as in "
                "--date-format %d/%m/%Y."
            )
    return best


def _readings(texts: pd.Series) -> list[pd.Series]:
    if (iso := _parsed(texts, "ISO8601")).notna().all():
        return [iso]
    words = texts.str.replace(r"[-/., ]+|(?<=\d)T(?=\d)", " ", regex=True).str.strip()
    is_dotted = texts.str.match(r"\d{1,2}\. ?\d{1,2}\.").all()  # which only day-first places write
    readings = [iso]
    for order in ORDERS:
        if not is_dotted or order.startswith("%d"):
            found = _parsed(words, order)
            for clock in CLOCKS[1:] if words.str.contains(":").any() else ():
                found = found.fillna(_parsed(words, order + clock))
            readings.append(found)
    return readings


def _parsed(texts: pd.Series, form: str) -> pd.Series:
    try:
        found = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except ValueError as error:
        raise XtcError(f"--date-format {form} is not valid: {error}.") from error
    return found.dt.tz_localize(None).dt.as_unit("us")
