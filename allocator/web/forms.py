"""The fields of a posted form."""

from dataclasses import dataclass, field
from functools import partial
from urllib.parse import parse_qsl

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from allocator import units
from allocator.errors import InvalidInput
from allocator.web.call import Call

_FIELDS = 2000


@dataclass(slots=True)
class Form:
    fields: dict[str, str] = field(default_factory=dict)
    """Each field's text. Of a field that is repeated, the last."""
    repeats: dict[str, list[str]] = field(default_factory=dict)
    file_name: str = ""
    file: bytes = b""

    def __getitem__(self, name: str) -> str:
        """Browsers send every line end as CRLF, whatever was typed."""
        return self.fields.get(name, "").replace("\r\n", "\n").strip()

    def add(self, name: str, text: str) -> None:
        self.fields[name] = text
        self.repeats.setdefault(name, []).append(text)

    def all(self, name: str) -> list[str]:
        """Every text that was sent under this name, such as by checkboxes, as it was sent."""
        return self.repeats.get(name, [])

    def number(self, name: str) -> float:
        return units.read_number(self[name], name)


async def read_form(call: Call) -> Form:
    content_type = call.request.headers.get("content-type", "")
    return await call.service.queries.run(partial(_parse, content_type, call.body))


def _parse(content_type: str, body: bytes) -> Form:
    try:
        kind, options = parse_options_header(content_type)
        if kind == b"multipart/form-data":
            return _parse_parts(options.get(b"boundary"), body)
        form = Form()
        for name, text in parse_qsl(
            body.decode(), keep_blank_values=True, errors="strict", max_num_fields=_FIELDS
        ):
            form.add(name, text)
        return form
    except (FormParserError, ValueError):
        raise InvalidInput(
            f"the form is damaged, is not in UTF-8, or has more than {_FIELDS:,} fields"
        ) from None


def _parse_parts(boundary: bytes | None, body: bytes) -> Form:
    """Starlette's own parser would do this work on the event loop."""
    parts: list[Field | File] = []
    ended: list[bool] = []

    def keep(part: Field | File) -> None:
        parts.append(part)
        if len(parts) > _FIELDS:
            raise ValueError

    parser = FormParser(
        "multipart/form-data",
        keep,
        keep,
        lambda: ended.append(True),
        boundary,
        config={"MAX_MEMORY_FILE_SIZE": len(body)},
    )
    parser.write(body)
    if not ended:
        raise ValueError
    form = Form()
    for part in parts:
        if isinstance(part, File):
            part.file_object.seek(0)
            form.file = part.file_object.read()
            form.file_name = (part.file_name or b"").decode(errors="replace")[:200]
        else:
            form.add((part.field_name or b"").decode(), (part.value or b"").decode())
    return form
