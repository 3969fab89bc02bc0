"""Tables as SQL consoles draw them: in a box, or in columns of fixed width under a ruled line."""

import re
from itertools import pairwise

from allocator.errors import InvalidInput
from allocator.files.grid import SAMPLE_ROWS, Grid

_BARS = "|│┃"
_DRAWING = re.compile(r"[\u2500-\u257f]*|\+[-=+]+\+")
_CROSSING = re.compile(r"(?<=.)[+┼╋╇╪](?=.)")
_HIDDEN = re.compile(r"\(\d+ shown\)")
_DASHES = re.compile(r"-{2,}( +-+)+ *")


def read_drawn(text: str, name: str) -> Grid | None:
    """The cells of a drawn table, or None if the text is not one. Rules become blank rows."""
    head = text[:100_000].split("\n")[:SAMPLE_ROWS]
    for index, (above, line) in enumerate(pairwise(head), 1):
        if _DRAWING.fullmatch(line.strip()) and _CROSSING.search(line.strip()) and _bar(above):
            return _read_box(text.split("\n"), index, name)
        if _DASHES.fullmatch(line):
            starts = [dashes.start() for dashes in re.finditer("-+", line)]
            if _lines_up(above, starts) and all(map(str.strip, _cut(above, starts))):
                rows = [_cut(each, starts) for each in text.split("\n")]
                return Grid([*rows], range(1, len(rows) + 1), "|")
    return None


def _read_box(lines: list[str], rule: int, name: str) -> Grid:
    if hidden := _HIDDEN.search("\n".join(lines[-10:])):
        raise InvalidInput(
            f"{name} is only a part of its table, and says {hidden[0]}; save the result as CSV"
        )
    bar = _bar(lines[rule - 1])
    framed = lines[rule - 1].strip().startswith(bar)
    # DuckDB puts the columns' types between their names and the rule.
    if rule > 1 and _bar(lines[rule - 2]):
        lines[rule - 1] = ""
    rows = [
        [] if _DRAWING.fullmatch(line.strip()) else _divide(line, bar, framed=framed)
        for line in lines
    ]
    return Grid([*rows], range(1, len(rows) + 1), bar)


def _divide(line: str, bar: str, *, framed: bool) -> list[str]:
    return (line.strip().removeprefix(bar).removesuffix(bar) if framed else line).split(bar)


def _bar(line: str) -> str:
    """The character that divides this line's cells, if any does."""
    return max(_BARS, key=line.count) if any(bar in line for bar in _BARS) else ""


def _lines_up(line: str, starts: list[int]) -> bool:
    return not any(line[start - 1 : start].strip() for start in starts[1:])


def _cut(line: str, starts: list[int]) -> list[str]:
    """A line that does not keep to the columns is a remark, or has characters of double width."""
    if not _lines_up(line, starts):
        return re.split(" {2,}", line.strip())
    return [line[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
