"""Ids for rows of events that have none.

A server counts an event once for each id. So a row's id follows from what it says, and is the same
however the file is sorted or saved.
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any

import numpy as np

from allocator.files import names
from allocator.files.cells import shown
from allocator.files.table import Table
from allocator.files.times import holds_times, read_times

_ROW_NUMBER = names.Hint(r"index|row(?: \w+)?|unnamed \d+")
_TIME = names.Hint("date|datetime|timestamp|ts|time$|at$")
# A spreadsheet that loses a date's format shows a count of days, which is this on 1 January 1970.
_SERIAL_1970 = 25_569


def is_time(table: Table, column: str) -> bool:
    return _TIME.within(column) or holds_times(table.column(column))


def derive_ids(table: Table, rows: Sequence[tuple[Any, ...]], others: Sequence[str]) -> list[str]:
    """A digest of each row, and its number among the rows that have that digest.

    The digest takes in the row's time and any other ids, so two exports may overlap. Where there
    are none, a row may be a new event that looks like an old one. The digest then takes in the
    whole file, which is known again only as a whole.
    """
    timed = sorted(each for each in others if is_time(table, each))
    time = next(filter(names.ARRIVAL_TIME.matches, timed), next(iter(timed), None))
    labels = [each for each in others if names.ID.matches(each) and not _ROW_NUMBER.matches(each)]
    marks = [_times(table, time)] if time else []
    marks += [table.text(each) for each in labels if each != time]
    texts = [json.dumps([*row, *sorted(own)]) for row, *own in zip(rows, *marks, strict=True)]

    whole = "" if marks else _digest("\n".join(sorted(texts)))
    if marks:
        apart = " and ".join(map(shown, dict.fromkeys(filter(None, (time, *labels)))))
        table.notes.append(f"{table.name} has no event ids, so {apart} helped to tell rows apart")
    else:
        table.notes.append(
            f"{table.name} has no event ids or times; importing it again adds nothing, but rows "
            "that it shares with another file count in both"
        )
    table.note_unused([each for each in others if each not in (time, *labels)])
    seen: Counter[str] = Counter()
    ids = []
    for text in texts:
        seen[text] += 1
        ids.append(f"row-{_digest(whole + text)}-{seen[text]}")
    return ids


def _times(table: Table, column: str) -> list[str]:
    """Each time in one spelling, which is the same whether 01/02 is read as January or February."""

    def spelt(seconds: float) -> str:
        moment = datetime.fromtimestamp(seconds, UTC)
        return f"{moment.year} {sorted((moment.month, moment.day))} {moment:%H:%M:%S}"

    cells = table.column(column)
    written, days = read_times(cells)[0], cells.numbers(".", np.nan) - _SERIAL_1970
    serial = np.where((days > 0) & (days < 36_500), np.round(days * 86_400), np.nan)
    seconds = np.where(np.isnan(written), serial, written).tolist()
    spellings = {each: spelt(each) for each in set(seconds) if not math.isnan(each)}
    return [spellings.get(each) or cells[index] for index, each in enumerate(seconds)]


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:24]
