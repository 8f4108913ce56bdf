"""Excel workbooks. The table is on the first sheet that has one, and the others are kept."""

import datetime
import warnings
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from xtc.io import tables
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.io.tables.header import below_the_header


def _opened(path: Path, **settings: bool) -> Any:
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        return openpyxl.load_workbook(file, **settings)


def read(path: Path, reading: Reading) -> Source:
    sheets = _opened(path, data_only=True).worksheets
    sheet = next((each for each in sheets if each.max_row > 2 and each.max_column > 1), sheets[0])
    cells = pd.DataFrame([list(map(_text, row)) for row in sheet.values], dtype=object)
    cells.index += 1
    frame, columns = below_the_header(cells[(cells != "").any(axis=1)], reading, "row")
    source = tables.from_rows(frame, "row", reading)
    lines = frame.index[bool(source.details["units"]) :]
    source.details["sheet"] = path, sheet.title, lines, columns
    if len(sheets) > 1:
        source.details["notices"].append(
            f"That is the sheet {sheet.title!r}, and no other is filled."
        )
    return source


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()


def writer(source: Source, request: Request) -> Writer:
    group, dims = tables.check(source, request)

    def write(groups: Groups, path: Path) -> None:
        rows = pd.concat(
            tables.to_rows(source, groups, group, dims, is_text=True), ignore_index=True
        )
        details = source.details
        book = _opened(details["sheet"][0]) if "sheet" in details else openpyxl.Workbook()
        sheet = book[details["sheet"][1]] if "sheet" in details else book.active
        is_in_place = "sheet" in details and details["shape"] == "wide"
        if is_in_place and rows.shape == (len(details["sheet"][2]), len(details["columns"])):
            _fill_in(sheet, rows, source)
        else:
            _replace(sheet, rows, details.get("units", {}))
        book.save(path)

    return write


def _fill_in(sheet: Any, rows: pd.DataFrame, source: Source) -> None:
    """Only the cells that were filled change, so formats and formulas stay."""
    *_, lines, columns = source.details["sheet"]
    for name in source.details["values"]:
        pairs = zip(source.groups[""][name].values, rows[name], strict=True)
        for line, (before, after) in zip(lines, pairs, strict=True):
            if not pd.isna(after) and before != after:
                sheet.cell(line, columns[name] + 1).value = after


def _replace(sheet: Any, rows: pd.DataFrame, units: dict[str, str]) -> None:
    for merged in list(sheet.merged_cells.ranges):
        sheet.unmerge_cells(str(merged))
    sheet.delete_rows(1, sheet.max_row)
    tops = [list(rows.columns), *[[units.get(name) for name in rows]] * bool(units)]
    for line, row in enumerate((*tops, *rows.itertuples(index=False)), 1):
        for column, value in enumerate(row, 1):
            if not pd.isna(value):
                value = value.isoformat() if getattr(value, "tzinfo", None) else value
                cell = sheet.cell(line, column, value)
                if isinstance(value, str):  # or one that starts with = would be a formula
                    cell.data_type = "s"
