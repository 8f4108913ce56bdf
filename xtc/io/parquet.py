"""Parquet, with its columns' types and its metadata."""

import json
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from xtc.io import tables
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.labels.report import ATTRIBUTE


def read(path: Path, reading: Reading) -> Source:
    """A file, or a folder of them. The columns that pandas made of an index are the dims."""
    table = pq.read_table(path)
    index = [
        n
        for n in (table.schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(n, str)
    ]
    if (
        len(index) == 1
        and index[0].startswith("__index_")
        and pa.types.is_integer(table[index[0]].type)
    ):
        table = table.drop_columns(index.pop())  # it only counts the rows
    rows = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    is_guessed = not (reading.dims or reading.values)
    if index and not reading.dims and 2 * len(rows[index].drop_duplicates()) > len(rows):
        reading = replace(reading, dims=index)
    source = tables.from_rows(rows.set_axis(range(1, len(rows) + 1)), "row", reading)
    source.details["index"] = index if is_guessed else []
    source.details["schema"] = table.schema
    return source


def writer(source: Source, request: Request) -> Writer:
    group, dims = tables.check(source, request)
    before = source.details.get("schema", pa.schema([]))

    def write(groups: Groups, path: Path) -> None:
        # Of pandas's own note, only what it says of the index still holds.
        notes = {key: note for key, note in (before.metadata or {}).items() if key != b"pandas"}
        if index := source.details.get("index"):
            described = before.pandas_metadata
            columns = [each for each in described["columns"] if each["field_name"] in index]
            notes[b"pandas"] = json.dumps(described | {"columns": columns})
        if report := groups[group].attrs.get(ATTRIBUTE):
            notes[ATTRIBUTE.encode()] = report
        file = None
        with ExitStack() as stack:
            for rows in tables.to_rows(source, groups, group, dims):
                table = pa.Table.from_pandas(rows, preserve_index=False)
                if not file:
                    fields = [_field(found, before, source) for found in table.schema]
                    file = stack.enter_context(pq.ParquetWriter(path, pa.schema(fields, notes)))
                file.write_table(table.cast(file.schema, safe=False))

    return write


def _field(found: pa.Field, before: pa.Schema, source: Source) -> pa.Field:
    """As it was, unless that would round a fill or turn dates back into text."""
    if found.name not in before.names:
        return found
    field = before.field(found.name).with_nullable(True)
    is_value = found.name in source.details["values"]
    is_safe = pa.types.is_floating(field.type) or pa.types.is_integer(found.type)
    is_date = pa.types.is_temporal(found.type) and not pa.types.is_temporal(field.type)
    return found if (is_value and not is_safe) or is_date else field
