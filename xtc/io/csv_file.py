"""CSV as spreadsheets save it. What is written is plain: UTF-8, commas, points and ISO dates."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from xtc.errors import XtcError
from xtc.io import tables
from xtc.io.formats import Groups, Reading, Request, Source, Writer

DELIMITERS = ";\t|,"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
FORMULA = re.compile(r"[=+\-@\t\r\n]")
PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")
GUARDED = re.compile(r"""="(.*)"|'('*[=+\-@].*)""", re.DOTALL)  # the two ways to keep text as text


def read(path: Path, reading: Reading) -> Source:
    if reading.decimal not in (None, ".", ","):
        raise XtcError(f"--decimal {reading.decimal} is not valid. Give . or ,")
    text = _decoded(path, reading.encoding).replace("\0", "").rstrip("\x1a")  # old padding
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines, rows = [], []
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                lines.append(reader.line_num)
                rows.append(cells)
    except csv.Error as error:
        raise XtcError(f"line {reader.line_num} of {path} is not CSV: {error}.") from error
    frame = _below_the_header(pd.DataFrame(rows, lines, dtype=object).fillna(""), reading)
    for name in frame:
        if guarded := {
            text: _unguarded(text) for text in frame[name].unique() if text[:1] in "='" and text
        }:
            frame[name] = frame[name].replace(guarded)
    return tables.from_rows(frame, "line", reading, is_local=delimiter == ";")


def _decoded(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if not (marked or encoding) and b"\0" in raw[:200]:
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8").lstrip("\ufeff")
    except LookupError as error:
        raise XtcError(f"--encoding {encoding} is not known. Give one such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise XtcError(
            f"line {line} of {path} has the byte {raw[error.start]:#x}, which is not "
            f"{error.encoding}. Name the file's encoding, such as --encoding cp1252 for Western "
            "Windows, or save it as CSV UTF-8."
        ) from error


def _delimiter(text: str) -> str:
    """The one that gives most of the first rows the same number of cells, three or more."""

    def regular_rows(delimiter: str) -> int:
        reader = csv.reader(text[:50_000].splitlines(), delimiter=delimiter)
        widths = Counter(len(row) for row in itertools.islice(reader, 200) if len(row) > 2)
        return max(widths.values(), default=0)

    return max(DELIMITERS, key=regular_rows)


def _below_the_header(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The header is the first row with the named columns, or else with three or more cells."""
    named = {name.strip().casefold() for name in (*reading.dims, *reading.values)}
    tops = [
        (line, row)
        for line, *row in cells.head(100).itertuples()
        if sum(map(bool, row)) > 2 and not row[0].startswith("#")
    ]
    if not tops:
        raise XtcError(
            "no row has three or more columns. xtc reads long tables, such as station, time, "
            "value, separated by commas, semicolons or tabs."
        )
    matching = (top for top in tops if named <= {cell.casefold() for cell in top[1]})
    line, header = next(matching, tops[0])
    if any(PLAIN_NUMBER.fullmatch(cell.replace(",", ".")) for cell in header):
        raise XtcError(
            f"line {line} should name the columns, but holds numbers. xtc reads long tables with a "
            "header, such as station, time, value."
        )
    body = cells.loc[line + 1 :]
    body = body[(body != header).any(axis=1)]  # joined files repeat it
    for number, name in enumerate(header):
        # An unnamed first column is a row count, as pandas and R write.
        if number and not name and (used := body[number] != "").any():
            raise XtcError(
                f"line {body.index[used][0]} has {body[number][used].iloc[0]!r} in a column that "
                f"the header on line {line} does not name. Name it, or quote values that hold the "
                "separator."
            )
        if name and header.count(name) > 1:
            raise XtcError(f"line {line} names two columns {name!r}. Rename one.")
    kept = {number: _unguarded(name) for number, name in enumerate(header) if name}
    return body[list(kept)].rename(columns=kept)


def _unguarded(text: str) -> str:
    return (match[1] or match[2] or "") if (match := GUARDED.fullmatch(text)) else text


def _guarded(entry: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(entry, str) and FORMULA.match(entry.lstrip("' "))
    return f"'{entry}" if is_risky and not PLAIN_NUMBER.fullmatch(entry) else entry


def writer(source: Source, request: Request) -> Writer:
    layout = tables.check(source, request)
    delimiter = "\t" if request.path.suffix.lower() == ".tsv" else ","

    def write(groups: Groups, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, rows in enumerate(tables.to_rows(source, groups, *layout)):
                for name in rows.select_dtypes(["object", "string"]):
                    rows[name] = rows[name].map(
                        {entry: _guarded(entry) for entry in rows[name].unique()}
                    )
                rows = rows.rename(columns=_guarded)
                # With CRLF, as the standard has it, both of its characters are quoted in a cell.
                rows.to_csv(
                    file, sep=delimiter, header=not number, index=False, lineterminator="\r\n"
                )

    return write
