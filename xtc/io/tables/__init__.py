"""Tables as Datasets and back. A long one has a row for each cell, and a wide one for each time."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from xtc.errors import XtcError
from xtc.io.formats import Groups, Reading, Request, Source
from xtc.io.tables import long, wide
from xtc.io.tables.columns import Table
from xtc.io.tables.keys import MOST_CELLS
from xtc.io.tables.roles import is_key_name, roles_of

__all__ = ["check", "from_rows", "is_key_name", "to_rows"]


def from_rows(rows: pd.DataFrame, unit: str, reading: Reading, is_local: bool = False) -> Source:
    """The index of `rows` counts in `unit`s, such as lines."""
    if rows.empty:
        raise XtcError("the table has no rows below its header. Check the file.")
    table = Table.of(rows, unit, reading, is_local)
    roles = roles_of(table)
    dataset, details = (wide if roles.is_wide else long).read(table, roles)
    for name in table.units.keys() & set(roles.values):
        dataset[name].attrs |= {"units": table.units[name]} if table.units[name] else {}
    shape, sizes = "wide" if roles.is_wide else "long", dataset[roles.values[0]].sizes
    dims = ", ".join(f"{dim} ({length:,})" for dim, length in sizes.items())
    values = ", ".join(roles.values[:6]) + f" and {len(roles.values) - 6} more" * (
        len(roles.values) > 6
    )
    notice = (
        f"Read a {shape} table with dims {dims} and values {values}: {len(table.rows):,} rows in, "
        f"{math.prod(sizes.values()):,} out."
    )
    details |= {"columns": list(rows.columns), "values": roles.values, "units": table.units}
    details |= {"shape": shape, "notices": [notice, *details.pop("notes")]}
    return Source({"": dataset}, "table", details)


def check(source: Source, request: Request) -> tuple[str, tuple[Any, ...]]:
    """The group and the dims of the rows."""
    layouts = {(group, source.groups[group][name].dims) for group, name in request.variables}
    if len(layouts) != 1:
        raise XtcError("a table holds variables of the same dims. Choose some with --var.")
    [(group, dims)] = layouts
    if (cells := math.prod(source.groups[group].sizes[dim] for dim in dims)) > MOST_CELLS:
        raise XtcError(f"{cells:,} rows are over the limit of {MOST_CELLS:,}. Write a .nc file.")
    return group, dims


def to_rows(
    source: Source, groups: Groups, group: str, dims: tuple[Any, ...], is_text: bool = False
) -> Iterator[pd.DataFrame]:
    """The rows in slabs. `is_text` rounds the fills to digits that the observations can justify."""
    dataset = groups[group]
    if is_text:
        dataset = long.rounded(dataset)
    if source.details.get("shape") == "wide":
        return iter([wide.to_rows(source, dataset)])
    return long.to_rows(source, dataset, dims)
