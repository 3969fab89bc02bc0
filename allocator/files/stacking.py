"""Several files with the same columns, read as one table."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath

import numpy as np

from allocator.errors import InvalidInput
from allocator.files import bounds
from allocator.files.column import Column
from allocator.files.table import Table


def stack(tables: Sequence[Table]) -> Table:
    """The rows of each table in turn, under the columns that all have, with their `sources`."""
    first, paths = tables[0], [table.name for table in tables]
    if len(tables) == 1:
        return first
    name = " and ".join(paths)
    if len(set(paths)) < len(paths):
        raise InvalidInput(f"{name}: one file is given twice")
    bounds.require_at_most(bounds.ROWS, sum(map(len, tables)), "rows", name)
    shared = [title for title in first.columns if all(table.has(title) for table in tables)]
    if not shared:
        raise InvalidInput(f"{name} have no column in common; give their columns the same names")
    joined = Table(
        name,
        shared,
        [join_columns([table.column(title) for table in tables]) for title in shared],
        np.concatenate([table.lines for table in tables]),
        decimal=first.decimal,
        delimiter=first.delimiter if len({table.delimiter for table in tables}) == 1 else None,
        doubtful=next(filter(None, (table.doubtful for table in tables)), None),
        sources=Column(
            np.repeat(np.arange(len(tables), dtype=np.int32), list(map(len, tables))), paths
        ),
    )
    for table in tables:
        table.note_unused([title for title in table.columns if not joined.has(title)])
        joined.notes += table.notes
    return joined


def short_names(paths: Sequence[str]) -> list[str]:
    """What tells the files apart: "a" and "b" for "out/test-a.csv" and "out/test-b.csv.gz"."""
    bare = [re.sub(r"(\.[a-z]+)?(\.gz|\.zip)?$", "", path, count=1) for path in paths]
    stems = [PurePath(path).name for path in bare]
    parts = [
        re.split(r"(?<=[-_ ./\\])|(?=[-_ ./\\])", each)
        for each in (stems if len(set(stems)) == len(paths) else bare)
    ]
    start, end = _shared(parts), _shared([each[::-1] for each in parts])
    short = ["".join(each[start : len(each) - end]).strip("-_ ") for each in parts]
    # The numbers alone would make poor names for "gate_30" and "gate_40".
    for found in ([] if all(map(str.isdigit, short)) else short, stems):
        if all(found) and len(set(found)) == len(paths):
            return found
    return list(paths)


def _shared(parts: Sequence[Sequence[str]]) -> int:
    """How many parts at the start are the same in all."""
    return len(list(takewhile(lambda place: len(set(place)) == 1, zip(*parts, strict=False))))


def join_columns(columns: Sequence[Column]) -> Column:
    """The cells of each column in turn."""
    merged = Column.of([cell for column in columns for cell in column.distinct])
    starts = np.cumsum([0, *(len(column.distinct) for column in columns)])
    codes = [column.codes + start for column, start in zip(columns, starts, strict=False)]
    return Column(merged.codes[np.concatenate(codes)], merged.distinct)
