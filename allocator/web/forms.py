"""The fields of a posted form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from urllib.parse import parse_qsl

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from allocator import units
from allocator.errors import AlreadyExists, FailedPrecondition, InvalidInput
from allocator.service.statuses import Failure
from allocator.web.call import Call

_FIELDS = 2000

REFUSALS = (InvalidInput, AlreadyExists, FailedPrecondition)
"""The errors that a person can put right, so that their form is shown again as they typed it."""


@dataclass(slots=True)
class Form:
    fields: dict[str, str] = field(default_factory=dict)
    """Each field's text. Of a field that is repeated, the last."""
    repeats: dict[str, list[str]] = field(default_factory=dict)
    files: list[tuple[str, bytes]] = field(default_factory=list)
    """The name and the content of each file that was chosen."""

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

    def fraction(self, name: str) -> float:
        """A lift, a rate or a share. A bare "10" is questioned."""
        return units.read_fraction(self[name], name)

    def duration(self, name: str) -> timedelta:
        return units.read_duration(self[name], name)

    def lines(self, name: str) -> list[str]:
        return [line.strip() for line in self[name].split("\n") if line.strip()]


def refusal(error: Exception, fields: Mapping[str, str]) -> Failure:
    """The failure, to be shown beside its field. `fields` gives that for each setting's path.

    A path stands for all that is under it. A message beside its field need not name the setting.
    """
    failure = Failure.of(error)
    path, message = failure.field, failure.message
    known = [each for each in fields if f"{path}.".startswith((f"{each}.", f"{each}["))]
    if not known:
        return failure
    if message.startswith(f"{path} "):
        message = f"this{message.removeprefix(path)}"
    message = message.removeprefix(f"{path}: ")
    return failure._replace(message=message, field=fields[max(known, key=len)])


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
            # A browser sends a nameless file for a field in which none was chosen.
            if name := (part.file_name or b"").decode(errors="replace")[:200]:
                form.files.append((name, part.file_object.read()))
        else:
            form.add((part.field_name or b"").decode(), (part.value or b"").decode())
    return form
