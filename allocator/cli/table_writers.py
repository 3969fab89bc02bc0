"""Writing a table of any length a part at a time, as CSV, JSON Lines or Parquet.

Only CSV imports `allocator.files`, which brings the engine and its memory with it.
"""

import json
from typing import BinaryIO, Protocol

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

# Parquet compresses a group of rows at a time, and keeps notes on each until the file is closed.
_ROWS_PER_GROUP = 100_000


class TableWriter(Protocol):
    def write(self, part: pa.Table) -> None: ...

    def close(self) -> None:
        """Finish the table. The file stays open."""


class CsvWriter:
    """No cell of its file is a formula."""

    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        from allocator.files.export import csv_line

        self._file = file
        # Arrow ends its lines with a bare line feed, and some readers refuse a mixture.
        file.write(csv_line(schema.names).removesuffix("\r\n").encode() + b"\n")

    def write(self, part: pa.Table) -> None:
        columns = [_guarded(each) if pa.types.is_string(each.type) else each for each in part]
        text = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False)
        pyarrow.csv.write_csv(_with_iso_times(pa.table(columns, part.column_names)), text, options)
        self._file.write(text.getvalue())

    def close(self) -> None:
        pass


class JsonLinesWriter:
    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        self._file = file
        self._encode = json.JSONEncoder(separators=(",", ":")).encode

    def write(self, part: pa.Table) -> None:
        lines = [f"{self._encode(row)}\n" for row in _with_iso_times(part).to_pylist()]
        self._file.write("".join(lines).encode())

    def close(self) -> None:
        pass


class ParquetWriter:
    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        self._writer = pyarrow.parquet.ParquetWriter(file, schema)
        self._parts: list[pa.Table] = []

    def write(self, part: pa.Table) -> None:
        self._parts.append(part)
        if sum(map(len, self._parts)) >= _ROWS_PER_GROUP:
            self._write_group()

    def close(self) -> None:
        self._write_group()
        self._writer.close()

    def _write_group(self) -> None:
        parts, self._parts = self._parts, []
        if any(map(len, parts)):
            self._writer.write_table(pa.concat_tables(parts))


def _guarded(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Most columns hold only plain words and digits, and need not go through Python."""
    from allocator.files.export import never_a_formula

    if not pc.any(pc.match_substring_regex(texts, r"^-|[^\w-]")).as_py():
        return texts
    distinct = texts.drop_null().unique()
    guarded = pa.array(map(never_a_formula, distinct.to_pylist()), pa.string())
    return guarded.take(pc.index_in(texts, distinct))


def _with_iso_times(table: pa.Table) -> pa.Table:
    """Times in UTC as text, such as 2026-03-01T09:30:00.000Z."""
    for index, column in enumerate(table):
        if pa.types.is_timestamp(column.type):
            # Without its zone, a time is written several times faster, and needs no zone database.
            plain = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
            texts = pc.binary_join_element_wise(pc.replace_substring(plain, " ", "T"), "Z", "")
            table = table.set_column(index, table.column_names[index], texts)
    return table
