"""A table's columns, each read once as numbers or as labels."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.io.formats import Reading
from xtc.io.tables import spellings

INTEGERS = {"dtype": np.dtype(np.int32), "_FillValue": np.iinfo(np.int32).min}
CODE = re.compile(r"0\d+")  # such as 007


@dataclass(frozen=True)
class Table:
    rows: pd.DataFrame
    unit: str  # of its index, such as "line"
    reading: Reading
    is_local: bool  # it was saved where a comma may be the decimal mark
    units: dict[str, str]  # from a row below the header, if it has one
    _numbers: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pd.DataFrame, unit: str, reading: Reading, is_local: bool) -> "Table":
        body = cls(rows.iloc[1:], unit, reading, is_local, rows.iloc[0].to_dict())
        return body if body._lies_below_units() else cls(rows, unit, reading, is_local, {})

    def _lies_below_units(self) -> bool:
        """Units are text above columns of numbers, in a row that has no date or other label."""
        if len(self.rows) < 2 or not all(isinstance(cell, str) for cell in self.units.values()):
            return False
        texts = pd.Series(self.units, dtype=object)
        if spellings.are_numbers(texts).any() or texts.str.contains(r"\d[-/.:]\d|\d{4}").any():
            return False
        numeric = [name for name in self.rows if self.is_numeric(name)]
        is_label = (
            text and (self.rows[n] == text).any()
            for n, text in self.units.items()
            if n not in numeric
        )
        return not any(is_label) and any(texts[name] for name in numeric)

    def distinct(self, name: str) -> tuple[np.ndarray, pd.Series]:
        """Each row's code, and the distinct entries, indexed by where each first stands."""
        column = self.rows[name]
        column = column.astype(object) if column.dtype == "category" else column
        codes, entries = pd.factorize(column, use_na_sentinel=False)
        firsts = column.index[np.unique(codes, return_index=True)[1]]
        return codes, pd.Series(entries, [f"{self.unit} {number}" for number in firsts])

    def is_numeric(self, name: str) -> bool:
        """Whether it is meant to hold numbers, even if a few of them are mistyped."""
        column = self.rows[name].dropna()
        if not pd.api.types.is_string_dtype(column) or column.empty:
            kinds = "integer", "floating", "mixed-integer-float", "decimal"
            return bool(len(column)) and pd.api.types.infer_dtype(column) in kinds
        texts = pd.Series(column.unique()[:2000], dtype=object)
        texts = texts[~texts.str.lower().isin(spellings.ABSENT)]
        if texts.empty or texts.str.fullmatch(CODE).any():
            return False
        return bool(spellings.are_numbers(texts).mean() > 0.5)

    def numbers(self, name: str) -> np.ndarray:
        """With NaN where a cell is empty. Raises XtcError for any that is not a number."""
        if name not in self._numbers:
            self._numbers[name] = self._parsed(name)
        return self._numbers[name]

    def has_gaps(self, name: str) -> bool:
        numbers = self.numbers(name)
        return bool((np.isnan(numbers) | np.isin(numbers, self.reading.missing or ())).any())

    def _parsed(self, name: str) -> np.ndarray:
        if not pd.api.types.is_string_dtype(self.rows[name].dropna()):
            try:
                return self.rows[name].to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError) as error:
                raise XtcError(f"the column {name!r} holds no numbers. Choose another.") from error
        codes, texts = self.distinct(name)
        found = spellings.numbers(texts.fillna(""), name, self.reading.decimal, self.is_local)
        return found.to_numpy()[codes]


def as_variable(dims: Any, numbers: np.ndarray) -> xr.Variable:
    """Whole numbers are stored as such, and so are filled with whole numbers."""
    seen = numbers[numbers == numbers]
    is_whole = (np.abs(seen) < 2**31).all() and (seen % 1 == 0).all()
    return xr.Variable(dims, numbers, encoding=INTEGERS if is_whole else {})


def as_column(variable: xr.Variable, cells: np.ndarray) -> pd.Series:
    column = pd.Series(cells, dtype=object if cells.dtype == object else None)
    is_whole = variable.encoding.get("_FillValue") == INTEGERS["_FillValue"]
    return column.astype("Int64") if is_whole and not (np.nan_to_num(cells) % 1).any() else column
