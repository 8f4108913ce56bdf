"""Parquet, with its columns' types and its metadata."""

from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from xtc.io import tables
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.labels.report import ATTRIBUTE


def read(path: Path, reading: Reading) -> Source:
    table = pq.read_table(path)
    table = table.drop_columns([name for name in table.column_names if name.startswith("__index_")])
    rows = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    source = tables.from_rows(rows.set_axis(range(1, len(rows) + 1)), "row", reading)
    source.details["schema"] = table.schema
    return source


def writer(source: Source, request: Request) -> Writer:
    group, dims = tables.check(source, request)
    before = source.details.get("schema", pa.schema([]))

    def write(groups: Groups, path: Path) -> None:
        # pandas's own note describes the columns and the index as they were.
        notes = {key: note for key, note in (before.metadata or {}).items() if key != b"pandas"}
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
