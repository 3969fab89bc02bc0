"""Text fitted to a terminal's width. A line ends between two words, and never inside a number."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len, chop_cells

GAP = "  "

_NUMBER = re.compile(r"[(<>#]?[-+]?\d[-+\d,.:e]*[%Z]?[),;]*")
# Longer words than this, such as ids, may be cut in two to keep a table's shape.
_WHOLE_WORD_CELLS = 14


def wrap(text: str, width: int, *, cut_words: bool = True) -> list[str]:
    """The text in lines of this width. Without `cut_words`, a longer word overflows its line."""
    if text.isprintable() and cell_len(text) <= width:
        return [text]
    lines: list[str] = []
    for paragraph in text.expandtabs().split("\n"):
        line = ""
        for word in re.findall(r" *[^ ]+", paragraph):
            if cell_len(line + word) <= width:
                line += word
                continue
            word = word.lstrip(" ")
            whole = not cut_words or _NUMBER.fullmatch(word)
            *full, rest = [word] if whole else chop_cells(word, width)
            lines += [line, *full] if line else full
            line = rest
        lines.append(line)
    return lines


def column_widths(rows: Sequence[Sequence[str]], width: int) -> list[int] | None:
    """Widths at which the rows fit, or None if their words and numbers are too wide for that.

    The first row holds the headers, which are wrapped before any other cell is.
    """
    columns = list(zip(*rows, strict=True))
    room = width - len(GAP) * (len(columns) - 1)
    cells = [min(max(map(cell_len, set(column[1:])), default=0), width) for column in columns]
    widths = list(map(max, cells, map(cell_len, rows[0])))
    if sum(widths) <= room:
        return widths
    least = [max(map(_least_width, set(column))) for column in columns]
    for floors in (list(map(max, cells, least)), least):
        while sum(widths) > room:
            flexible = [index for index, each in enumerate(widths) if each > floors[index]]
            if not flexible:
                break
            widths[max(flexible, key=widths.__getitem__)] -= 1
    return widths if sum(widths) <= room else None


def _least_width(cell: str) -> int:
    lengths = (
        len(word) if _NUMBER.fullmatch(word) else min(cell_len(word), _WHOLE_WORD_CELLS)
        for word in cell.split()
    )
    return max(lengths, default=1)


def row_lines(row: Sequence[str], widths: Sequence[int]) -> Iterator[str]:
    """One row of a table, on as many lines as its longest cell needs."""
    for parts in zip_longest(*map(wrap, row, widths), fillvalue=""):
        padded = (
            part + " " * (width - cell_len(part)) for part, width in zip(parts, widths, strict=True)
        )
        yield GAP.join(padded).rstrip()
