"""Finds the row that names the columns, among the cells of a file or a sheet."""

import re

import pandas as pd

from xtc.errors import XtcError
from xtc.io.formats import Reading
from xtc.labels.dates import is_time_name

PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")
DATE = re.compile(r"\d{4}-\d\d.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}.*")
YEAR = re.compile(r"(19|20)\d\d")


def below_the_header(
    cells: pd.DataFrame, reading: Reading, unit: str = "line"
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows with their columns named, and where each column stands.

    The header is the first row with the named columns, or else the first that is about as wide as
    the table.
    """
    named = {name.strip().casefold() for name in (*reading.dims, *reading.values)}
    rows = [
        (line, row) for line, *row in cells.head(200).itertuples() if not row[0].startswith("#")
    ]
    widths = [sum(map(bool, row)) for _, row in rows]
    if (widest := max(widths[len(widths) // 2 :], default=0)) < 2:
        raise XtcError(
            "no row has two or more columns. xtc reads tables such as time, value or station, "
            "time, value, separated by commas, semicolons, tabs or spaces."
        )
    tops = [
        (line, row)
        for (line, row), width in zip(rows, widths, strict=True)
        if width + (not row[0] and all(row[1:widest])) >= min(widest, max(3, widest // 2))
    ]
    matching = (top for top in tops if named <= {cell.casefold() for cell in top[1]})
    line, header = next(matching, tops[0])
    if _holds_data(header):
        raise XtcError(
            f"{unit} {line} should name the columns, but holds numbers. Add a header, such as "
            "station, time, value."
        )
    body = cells.loc[line + 1 :]
    body = body[(body != header).any(axis=1)]  # joined files repeat it
    # An unnamed first column is an index, as pandas and R write, and one that counts is dropped.
    if not header[0] and not body[0].str.fullmatch(r"\d{0,7}").all():
        header[0] = "index" if "index" not in header else "row index"
    for number, name in enumerate(header):
        if number and not name and (used := body[number] != "").any():
            raise XtcError(
                f"{unit} {body.index[used][0]} has {body[number][used].iloc[0]!r} in a column that "
                f"the header on {unit} {line} does not name. Name it, or quote values that hold "
                "the separator."
            )
        if name and header.count(name) > 1:
            raise XtcError(f"{unit} {line} names two columns {name!r}. Rename one.")
    places = {name: number for number, name in enumerate(header) if name}
    return body[list(places.values())].set_axis(list(places), axis=1), places


def _holds_data(header: list[str]) -> bool:
    """Numbers may name the sensors beside a time, and years the columns beside a name."""
    first, *others = (cell.replace(",", ".") for cell in header)
    if not any(map(PLAIN_NUMBER.fullmatch, (first, *others))):
        return False
    if PLAIN_NUMBER.fullmatch(first) or DATE.fullmatch(first):
        return True
    if is_time_name(first) or not first:
        return any(map(DATE.fullmatch, others))
    return not (len(others) > 2 and all(YEAR.fullmatch(cell) for cell in others if cell))
