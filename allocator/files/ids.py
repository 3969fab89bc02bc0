"""Columns of ids, which are text however much they look like numbers."""

import re

from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput
from allocator.files.cells import SQL_NULLS
from allocator.files.table import Table

_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d+")


def read_ids(table: Table, column: str, *, optional: bool = False) -> list[str]:
    """The column's ids. If they are `optional`, a row without one has the empty string."""
    ids = table.text(column)
    if optional:
        ids = ["" if text in SQL_NULLS else text for text in ids]
    for index, text in enumerate(ids):
        if _ROUNDED_ID.fullmatch(text):
            cause = "a spreadsheet has rounded this id as a number; export the column as text"
            raise table.error(index, column, cause)
        if text or not optional:
            try:
                encode_id(text, "the id")
            except InvalidInput as fault:
                raise table.error(index, column, str(fault)) from None
    return ids
