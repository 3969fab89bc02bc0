"""From a path to bytes, and from bytes to text."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from allocator.errors import InvalidInput
from allocator.files.bounds import require_at_most
from allocator.files.cells import shown
from allocator.files.doubt import Ambiguous

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook; save it as plain .xlsx",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"%PDF-": "a PDF document, which holds no table that can be read",
}
# As browsers read Windows-1252: every byte has a character, so distinct texts stay distinct.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
_COMMON_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 4096
_DAMAGED = "\ufffd"
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_CODE_FENCE = re.compile(r"(\s*+)```\w*(\n.*\n)```\s*", re.DOTALL)


@dataclass(frozen=True)
class Decoded:
    """Text with `\\n` line ends. `doubtful` matches the characters that may be misread."""

    text: str
    doubtful: re.Pattern[str] | None = None

    @contextmanager
    def blaming_code_page(self) -> Iterator[None]:
        """Half of a Japanese or Chinese character can pass for a backslash and break the syntax."""
        try:
            yield
        except InvalidInput as error:
            if self.doubtful is None:
                raise
            raise InvalidInput(f"{error}; the file is not UTF-8, which may be the cause") from None


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            require_at_most(limit, os.fstat(file.fileno()).st_size, "bytes", str(path))
            data = file.read(limit + 1)  # A pipe states no size.
    except OSError as error:
        raise InvalidInput(f"cannot read {path}: {error.strerror}") from None
    require_at_most(limit, len(data), "bytes", str(path))
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, else by `encoding`, else as Unicode, else by a guess."""
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InvalidInput(f"{name} is {what}")
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    doubtful = None
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InvalidInput(f"there is no encoding {encoding!r}", field="encoding") from None
    except UnicodeError as error:
        if known:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InvalidInput(f"{name}, line {line}: the text is not valid {known}") from None
        text, doubtful = _guess(data)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidInput(f"{name}, line {line}: a NUL character shows that this is not text")
    # Joined files carry a mark at each seam, and DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    text = text.removesuffix("\x1a")
    if "\x1b" in text:  # Saved from a terminal.
        text = _COLOUR_CODE.sub("", text)
    if fenced := _CODE_FENCE.fullmatch(text):  # Copied from a page or a chat.
        text = fenced[1] + fenced[2]
    return Decoded(text, doubtful)


def explain_doubt(text: str, context: str, place: str, field: str = "") -> InvalidInput:
    """Why decoded text is doubtful, and how it reads in the code pages that suit its context."""
    if _DAMAGED in text:
        cause = f"{shown(text)} holds a byte that is not UTF-8, unlike the rest of the file"
        return InvalidInput(f"{place}: {cause}", field=field)
    import charset_normalizer  # It is slow to import, and few files need it.

    original = {ord(character): byte for byte, character in _WINDOWS_1252.items()}
    data, evidence = (
        each.translate(original).encode("latin-1", "replace") for each in (text, context)
    )
    readings = {text: "cp1252"}
    for match in charset_normalizer.from_bytes(evidence, cp_isolation=_COMMON_CODE_PAGES):
        readings.setdefault(data.decode(match.encoding, "replace"), match.encoding)
    likely = [(shown(each), page) for each, page in list(readings.items())[:3]]
    return Ambiguous(
        f"{place}: the file is not UTF-8 and does not name its code page; this is "
        + ", ".join(f"{each} with --encoding {page}" for each, page in likely),
        [(f"for {each}", ["--encoding", page]) for each, page in likely],
        field=field,
    )


def _guess(data: bytes) -> tuple[str, re.Pattern[str]]:
    """UTF-8 with a few stray bytes, or else Windows-1252 as a stand-in for some code page."""
    text = data.decode("utf-8", "replace")
    stray = text.count(_DAMAGED)
    # In a legacy code page, few runs of bytes happen to be valid UTF-8.
    if len(text) - len(text.encode("ascii", "ignore")) - stray >= 3 * stray:
        return text, re.compile(_DAMAGED)
    return data.decode("latin-1").translate(_WINDOWS_1252), _NOT_ASCII


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits, delimiters and line ends leave a zero in every other byte."""
    even, odd = data[:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    if odd.count(0) > len(odd) / 4 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 4 > odd.count(0):
        return "utf-16-be"
    return None
