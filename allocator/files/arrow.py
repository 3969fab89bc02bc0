"""Large tables, held by Apache Arrow: Parquet files, and the regular middle of a long CSV.

Importing Arrow takes time and memory, so only the readers of such files import this module.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.cells import Typed
from allocator.files.column import Column

_BLOCK = 8192

# Arrow's own allocator keeps what has been freed, which doubles the peak for one large file.
_POOL = pa.system_memory_pool()


class _Texts(Sequence[str]):
    """An Arrow array of text, whose items become Python strings only while they are used."""

    def __init__(self, array: Any, typed: bool = False) -> None:
        self.array, self.typed = array, typed

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return self._cell(self.array[index].as_py())

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _BLOCK):
            block = self.array.slice(start, _BLOCK).to_pylist()
            yield from map(self._cell, block) if self.typed else block

    def _cell(self, text: str) -> str:
        return Typed(text) if self.typed and text else text


class ArrowColumn(Column):
    """A column that does in Arrow what would take a Python object for each distinct cell."""

    distinct: _Texts

    @classmethod
    def encode(cls, texts: Any, typed: bool = False) -> "ArrowColumn":
        if _all_differ(texts):  # Arrow's hash table would take several times the column's memory.
            whole = pa.concat_arrays(texts.chunks, memory_pool=_POOL)
            return cls(np.arange(len(texts), dtype=np.int32), _Texts(whole, typed))
        encoded = pc.dictionary_encode(texts, memory_pool=_POOL)
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
        return cls(codes, _Texts(encoded.chunks[-1].dictionary, typed))

    def among(self, cells: Iterable[str]) -> NDArray[np.bool_]:
        found = pc.is_in(self.distinct.array, pa.array(cells, pa.string()), memory_pool=_POOL)
        return np.asarray(found)[self.codes]

    def as_text(self) -> Column:
        return ArrowColumn(self.codes, _Texts(self.distinct.array))

    def plain_numbers(self) -> NDArray[np.float64] | None:
        values = self._cast(pa.float64())
        return None if values is None or np.isinf(values).any() else values

    def plain_times(self) -> NDArray[np.float64] | None:
        for zone in (None, "UTC"):
            if (values := self._cast(pa.timestamp("ns", zone))) is not None:
                return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        return None

    def _cast(self, kind: Any) -> NDArray[Any] | None:
        """An empty cell becomes NaN."""
        texts = self.distinct.array
        with suppress(pa.ArrowInvalid):
            pc.cast(pc.drop_null(_without_blanks(texts[:10])), kind)  # A failure is slow to report.
            return np.asarray(pc.cast(_without_blanks(texts), kind, memory_pool=_POOL))
        return None

    def _only(self, codes: NDArray[np.intp]) -> Sequence[str]:
        return _Texts(pc.take(self.distinct.array, codes, memory_pool=_POOL), self.distinct.typed)


def _all_differ(texts: Any) -> bool:
    """Whether even the cells' hashes all differ. Most columns show a repeat among the first few."""
    for part in (texts[:2000], texts):
        blocks = (part[start : start + _BLOCK].to_pylist() for start in range(0, len(part), _BLOCK))
        hashes = np.fromiter(map(hash, chain.from_iterable(blocks)), np.int64, len(part))
        hashes.sort()
        if (hashes[1:] == hashes[:-1]).any():
            return False
    return True


def _without_blanks(texts: Any) -> Any:
    return pc.if_else(pc.equal(texts, ""), None, texts, memory_pool=_POOL)


def split_regular(lines: bytes, delimiter: str, header: Sequence[str]) -> list[Any] | None:
    """The cells of these lines of UTF-8, by column, if every line is an ordinary row of data.

    Anything that needs judgement gives None: a row of another width, a blank or ruled row, a
    comment, a repeat of the header, a cell of several lines or a stray quote.
    """
    buffer = pa.py_buffer(lines)
    if b'"' in lines and not _is_well_quoted(buffer, delimiter):
        return None
    names = list(map(str, range(len(header))))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(buffer),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            memory_pool=_POOL,
        )
    except ValueError:
        return None
    columns = table.columns
    del table
    padded = not lines.isascii() or any(space in lines for space in b" \t\v\f")
    for position, column in enumerate(columns):
        if pc.max(pc.binary_length(column, memory_pool=_POOL)).as_py() > bounds.CELL_CHARACTERS:
            return None
        if padded:
            columns[position] = pc.utf8_trim_whitespace(column, memory_pool=_POOL)
    named = [(title.strip(), each) for title, each in zip(header, columns, strict=True)]
    named = [(title, each) for title, each in named if title]
    marks = [mark for mark in ("#", "//", "--") if mark[0].encode() in lines]
    remarks = (pc.starts_with(columns[0], mark) for mark in marks)
    if any(pc.any(each).as_py() for each in remarks):
        return None
    repeats = _in_some_row(pc.equal(each, title) for title, each in named)
    trimmed = (pc.ascii_trim(each, "-=+: ", memory_pool=_POOL) for _, each in named)
    return None if repeats or _in_some_row(pc.equal(each, "") for each in trimmed) else columns


def _in_some_row(conditions: Iterable[Any]) -> bool:
    """Whether there is a row for which all these hold. The first usually settles it."""
    rows = pa.scalar(True)
    for condition in conditions:
        rows = pc.and_(rows, condition)
        if not pc.any(rows).as_py():
            return False
    return True


def _is_well_quoted(buffer: Any, delimiter: str) -> bool:
    offsets = pa.py_buffer(np.array([0, buffer.size], np.int32))
    whole = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, buffer])
    mark = f"\\x{{{ord(delimiter):x}}}"
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)'
    return bool(pc.match_substring_regex(whole, rf"\A(?:{cell}[\n{mark}])*\z")[0].as_py())


def join_column(before: list[str], middle: list[Any], after: list[str]) -> Column:
    """One column of these cells. It empties `middle`, so that each block can be freed."""
    ends = [pa.array(cells, pa.string()) for cells in (before, after)]
    chunks = (chunk for block in middle for chunk in block.chunks)
    column = ArrowColumn.encode(pa.chunked_array([ends[0], *chunks, ends[1]]))
    middle.clear()
    _POOL.release_unused()
    return column


def read_parquet(data: bytes, name: str) -> list[tuple[str, Column]]:
    """Each column with its name. The file's stated sizes are checked before it is unpacked."""
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(pa.BufferReader(data))
        _check_size(about, name)
        if not about.num_rows:
            raise InvalidInput(f"{name} has no rows")
        # A dictionary keeps a long text that is repeated in every row from being copied for each.
        paths = [about.schema.column(index).path for index in range(about.num_columns)]
        file = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=paths)
        table = file.read(use_threads=False)
        return list(zip(table.column_names, map(_parquet_column, table.columns), strict=True))
    except InvalidInput:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InvalidInput(f"{name} is not a readable Parquet file ({error})") from None


def _check_size(about: Any, name: str) -> None:
    bounds.require_at_most(bounds.ROWS, about.num_rows, "rows", name)
    bounds.require_at_most(bounds.COLUMNS, about.num_columns, "columns", name)
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    unpacked = sum(group.total_byte_size for group in groups)
    bounds.require_at_most(bounds.TABLE_BYTES, unpacked, "bytes unpacked", name)
    cells = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    bounds.require_at_most(bounds.CELLS, cells, "cells", name)


def _parquet_column(values: Any) -> Column:
    kind = values.type
    if pa.types.is_nested(kind):
        dumped = (json.dumps(each, ensure_ascii=False, default=str) for each in values.to_pylist())
        return Column.of(["" if each == "null" else Typed(each) for each in dumped])
    if pa.types.is_dictionary(kind):
        coded = values.combine_chunks()
        names = _parquet_column(pa.chunked_array([coded.dictionary, [None]], kind.value_type))
        return names.take(np.asarray(coded.indices.fill_null(len(coded.dictionary))))
    if pa.types.is_floating(kind):
        values = pc.if_else(pc.is_nan(values), None, values)
    numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    try:
        texts = pc.cast(values, pa.string(), memory_pool=_POOL)
    except pa.ArrowException:  # Ids are often stored as raw bytes.
        cells = (v.hex() if isinstance(v, bytes) else str(v or "") for v in values.to_pylist())
        return Column.of(list(cells))
    return ArrowColumn.encode(texts.fill_null(""), typed=any(test(kind) for test in numeric))
