"""CSV and its relatives, with the delimiter found from the content."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice, takewhile

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.consoles import read_drawn
from allocator.files.grid import SAMPLE_ROWS, Grid, filled, find_header, is_comment, named

# Ties go to the first: a comma is the likeliest to be part of a value.
_DELIMITERS = "\t;,|"
_NO_DELIMITER = "\0"
_SEPARATOR_LINE = re.compile(r'"?sep=([^"\n])"?[,;\t ]*(?=\n)', re.IGNORECASE)
_SAMPLE_CHARACTERS = 200_000
# Below this many lines, importing Arrow takes longer than it saves.
_LONG_LINES = 50_000
_BLOCK_CHARACTERS = 2**19


def read_delimited(text: str, name: str, wanted: Collection[str]) -> Grid:
    if stated := _SEPARATOR_LINE.match(text):
        delimiter, text = stated[1], text[stated.end() :]
    else:
        delimiter = _find_delimiter(text[:_SAMPLE_CHARACTERS], wanted)
    lines = text.count("\n")
    bounds.require_at_most(bounds.ROWS, lines - 1, "rows", name)
    bounds.require_at_most(bounds.CELLS, text.count(delimiter), "cells", name)
    if not stated and (drawn := read_drawn(text, name)):
        return drawn
    with suppress(InvalidInput):
        long = _split_long(text, name, delimiter, wanted) if lines >= _LONG_LINES else None
        return long or _split(text, name, delimiter)
    # The csv module takes spaces before a quoted cell, but not after it.
    quoted_cell = rf'((?:^|{re.escape(delimiter)}) *+"(?:[^"]++|"")*+") *'
    try:
        return _split(re.sub(quoted_cell, r"\1", text, flags=re.MULTILINE), name, delimiter)
    except InvalidInput:
        # Databases write tab-separated text, and people write lists, without any quoting.
        if delimiter not in ("\t", _NO_DELIMITER):
            raise
    return Grid(
        [line.split(delimiter) for line in text.split("\n")], range(1, lines + 2), delimiter
    )


def _split_long(text: str, name: str, delimiter: str, wanted: Collection[str]) -> Grid | None:
    """Leave the middle of a long file to Arrow, if it is regular. Only its ends need judgement."""
    if delimiter == _NO_DELIMITER or not delimiter.isascii():
        return None
    from allocator.files.arrow import split_regular

    start, end = 0, len(text)
    for _ in range(SAMPLE_ROWS):
        start, end = text.index("\n", start) + 1, text.rindex("\n", 0, end)
    try:
        head, tail = (_split(part, name, delimiter) for part in (text[:start], text[end + 1 :]))
    except InvalidInput:
        return None
    header = find_header(head.rows, wanted)
    # After a blank row, the middle might belong to another table.
    if header is None or not all(map(filled, head.rows[header:])):
        return None
    blocks = []
    while start <= end:
        stop = text.index("\n", min(start + _BLOCK_CHARACTERS, end)) + 1
        if (
            block := split_regular(text[start:stop].encode(), delimiter, head.rows[header])
        ) is None:
            return None
        blocks.append(block)
        start = stop
    head.middle = list(map(list, zip(*blocks, strict=True)))
    last = SAMPLE_ROWS + sum(map(len, head.middle[0]))
    head.middle_numbers = range(SAMPLE_ROWS + 1, last + 1)
    head.rows += tail.rows
    head.row_numbers = [*head.row_numbers, *(last + number for number in tail.row_numbers)]
    return head


def _split(text: str, name: str, delimiter: str) -> Grid:
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True
    )
    rows: list[Sequence[str]] = []
    starts = [1]
    try:
        for row in reader:
            rows.append(tuple(row))  # The garbage collector stops tracking tuples of text.
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        cause = (
            f"a cell is longer than {csv.field_size_limit():,} characters, or its quote is not "
            "closed"
            if "field limit" in str(error)
            else 'a quoted cell does not end at its closing quote; write a quote inside it as ""'
        )
        raise InvalidInput(f"{name}, row {starts[-1]}: {cause}") from None
    return Grid(rows, starts[:-1], delimiter)


def _find_delimiter(sample: str, wanted: Collection[str]) -> str:
    """The delimiter under which a header is followed by the most rows of its width."""

    def score(delimiter: str) -> tuple[int, float, int, int]:
        if delimiter != _NO_DELIMITER and delimiter not in sample:
            return 0, -1, 0, 0
        rows: list[list[str]] = []
        with suppress(csv.Error):  # The full read names the row.
            reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
            rows.extend(islice(reader, SAMPLE_ROWS))
        header = find_header(rows, wanted)
        if header is None:
            return 0, -1, 0, 0
        width, names = len(rows[header]), named(rows[header], wanted)
        if delimiter == _NO_DELIMITER:
            return names, 0.5, 0, 0
        if width == 1:
            return 0, -1, 0, 0
        # A report may have another table, of another width, below a blank row.
        first_block = list(takewhile(filled, rows[header + 1 :]))
        below = first_block if len(first_block) > 2 else rows[header + 1 :]
        body = [row for row in below if filled(row) and not is_comment(row, width)]
        if not body:
            return names, 1 if header == 0 else 0, -header, 0
        even = sum(filled(row[width:]) == 0 and len(row) >= filled(rows[header]) for row in body)
        # A first line that splits is a header even if most rows are faulty, which is then said.
        evenness = max(even / len(body), 0.6 if header == 0 and even else 0)
        # If every row holds a list such as "a|b", that mark splits evenly too, but not the header.
        return names, evenness, -header, width

    return max(_DELIMITERS + _NO_DELIMITER, key=score)
