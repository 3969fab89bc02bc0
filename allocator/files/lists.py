"""A list as people paste it from a document or a chat, with its numbers, bullets and quotes."""

import json
import re
from contextlib import suppress
from itertools import pairwise

from allocator.files.grid import listed
from allocator.files.json_text import parse_json

_BULLET = re.compile(r"(?:[-*+\u2013\u2014]\s+(?:\[[ xX]\]\s+)?|[•◦▪▫●○■‣·\uf0b7]\s*)(?=\S)")
_NUMBER = re.compile(r"\(?(\d{1,5})(?:[.)]\s+|\)|\t)(?=\S)")
# "5: the magic number" and "A. Lincoln" are numbering only as part of a count.
_FAINT_NUMBER = re.compile(
    r"(?:(?:option|headline|idea|variant) )?[#(]?(\d{1,5}|[a-z])"
    r"(?:[.):]\s+|\s+[-\u2013\u2014]\s+|\.(?=\D))(?=\S)",
    re.IGNORECASE,
)
_DECORATION = re.compile(r"([-=*_] ?){3,}|```\w*")
_HEADING = re.compile(r"#{1,6}\s.*|.*:\**")
_PAIRS = ('""', "''", "\u201c\u201d", "\u2018\u2019", "\u201e\u201c", "\u00ab\u00bb", "``")


def list_items(text: str, notes: list[str]) -> list[tuple[int, str]]:
    """Each item's line number and text. What was removed or skipped is added to `notes`."""
    stripped = map(str.strip, re.split(r"\r\n?|[\n\u2028\u2029]", text.removeprefix("\ufeff")))
    lines = {
        n: line for n, line in enumerate(stripped, 1) if line and not _DECORATION.fullmatch(line)
    }
    if len(lines) > 1 and (document := _json_items("\n".join(lines.values()))):
        return list(enumerate(document, 1))

    marked = _without_marks(lines)
    if marked:
        notes.append("removed the list's numbers or bullets")
    if 2 * len(marked) >= len(lines):
        unmarked = [number for number in lines if number not in marked]
        headings = [number for number in unmarked if _HEADING.fullmatch(lines[number])]
        if headings:
            notes.append(f"skipped line {listed(headings)} as a heading")
        if others := [number for number in unmarked if number not in headings]:
            notes.append(f"kept line {listed(others)}, which has no number or bullet like the rest")
        lines = {number: line for number, line in lines.items() if number not in headings}
    return [(number, _unwrapped(marked.get(number, line))) for number, line in lines.items()]


def _json_items(text: str) -> list[str]:
    """The items, if the lines together are one JSON list or object."""
    with suppress(ValueError):
        document = parse_json(text)
        items = document if isinstance(document, list) else [document]
        return [json.dumps(each, ensure_ascii=False) for each in items]
    return []


def _without_marks(lines: dict[int, str]) -> dict[int, str]:
    """The lines that start with a bullet or a number, without it."""
    marked: dict[int, str] = {}
    for pattern in (_BULLET, _NUMBER, _FAINT_NUMBER):
        found = {
            n: m for n, line in lines.items() if n not in marked and (m := pattern.match(line))
        }
        if pattern is _FAINT_NUMBER:
            places = [int(m[1]) if m[1].isdigit() else ord(m[1].lower()) for m in found.values()]
            is_list = len(places) > 1 and all(b == a + 1 for a, b in pairwise(places))
        else:
            # One number among plain lines is part of its line, as in "1. FC Köln wins".
            is_list = pattern is _BULLET or len(found) > 1 or len(lines) <= 2
        if is_list:
            marked |= {number: lines[number][match.end() :] for number, match in found.items()}
    return marked


def _unwrapped(item: str) -> str:
    """The item without bold marks or quotes around all of it. A JSON string is left to parse."""
    for _ in range(2):
        if bold := re.fullmatch(r"\*\*([^*]+)\*\*", item):
            item = bold[1].strip()
        bare = item.removesuffix(",")
        if len(bare) < 3 or bare[0] + bare[-1] not in _PAIRS:
            continue
        inner = bare[1:-1]
        with suppress(ValueError):
            if bare[0] == '"' and "**" not in inner and parse_json(bare):
                return bare
        if bare[0] == '"' and '"' not in inner.replace('""', ""):  # As CSV quotes a cell.
            item = inner.replace('""', '"').strip()
        # In “Yes” or “no”, the first quote and the last are no pair. An apostrophe is no quote.
        elif not re.search(rf"{bare[-1]}(?!\w)", inner):
            item = inner.strip()
    return item
