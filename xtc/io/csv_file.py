"""CSV as spreadsheets save it. What is written is plain: UTF-8, commas, points and ISO dates."""

import codecs
import csv
import io
import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from xtc.errors import XtcError
from xtc.io import tables
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.io.tables.header import PLAIN_NUMBER, below_the_header

DELIMITERS = ";\t|,"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
FORMULA = re.compile(r"[=+\-@\t\r\n]")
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
    width = max(map(len, rows), default=0)
    padded = [row + [""] * (width - len(row)) for row in rows]
    frame = below_the_header(pd.DataFrame(padded, lines, dtype=object), reading)[0]
    frame = frame.rename(columns=_unguarded)
    for name in frame:
        if guarded := {
            text: _unguarded(text) for text in frame[name].unique() if text[:1] in "='" and text
        }:
            frame[name] = frame[name].replace(guarded)
    return tables.from_rows(frame, "line", reading, is_local=delimiter == ";")


def _decoded(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if not (marked or encoding) and 4 * raw[:200].count(0) > len(raw[:200]):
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
    """The one that gives most of the first rows the same number of cells. A space comes last."""
    lines = [line for line in text[:50_000].splitlines() if line.strip()][:200]

    def regular_rows(delimiter: str, fewest: int) -> int:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in reader if len(row) >= fewest)
        return max(widths.values(), default=0)

    for choices, fewest in (DELIMITERS, 3), (DELIMITERS, 2), (" ", 2):
        best = max(choices, key=partial(regular_rows, fewest=fewest))
        if 2 * regular_rows(best, fewest) > len(lines):
            return best
    return max(DELIMITERS, key=partial(regular_rows, fewest=3))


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
            for number, rows in enumerate(tables.to_rows(source, groups, *layout, is_text=True)):
                for name in rows.select_dtypes(["object", "string"]):
                    rows[name] = rows[name].map(
                        {entry: _guarded(entry) for entry in rows[name].unique()}
                    )
                # With CRLF, as the standard has it, both of its characters are quoted in a cell.
                settings: Any = {"sep": delimiter, "index": False, "lineterminator": "\r\n"}
                if not number:
                    units = source.details.get("units")
                    top = [[_guarded(units.get(name, "")) for name in rows]] if units else []
                    pd.DataFrame(top, columns=list(map(_guarded, rows))).to_csv(file, **settings)
                rows.to_csv(file, header=False, **settings)

    return write
