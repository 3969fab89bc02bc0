"""A file in a form, and the questions that its reader may have about it.

Servers keep nothing between requests. So that a person can answer a question without choosing the
file again, the page that asks it carries the file back in a hidden field.
"""

import gzip
import re
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from urllib.parse import parse_qsl, quote, unquote, urlencode

from allocator import limits
from allocator.analysis.uploads import File, Upload
from allocator.errors import InvalidInput
from allocator.files.doubt import Ambiguous
from allocator.files.packing import ZIP_SIGNATURE
from allocator.service.statuses import Failure
from allocator.web.forms import Form

OPTIONS = {
    "goal": "Outcome column",
    "arm": "Variant column",
    "control": "Control",
    "unit": "Visitor id column",
    "trials": "Visitors column",
    "successes": "Conversions column",
    "rate": "Rate column",
    "candidate": "Idea column",
    "order": "Time column",
    "covariate": "Earlier outcome column",
    "cap": "Largest outcome",
    "test": "Test",
    "lower_is_better": "Which way is better?",
    "cumulative": "Running totals",
    "min_trials": "Fewest visitors",
    "missing": "Empty cells",
    "rate_unit": "Unit of rates",
    "sheet": "Sheet",
    "encoding": "Encoding",
    "decimal": "Decimal mark",
}
"""The title of the field for each of the reader's options."""

_MOST_CHOICES = 24
_MOST_FILES = limits.VARIANTS + 1
# The rest of the form needs room too.
_CARRIED_CHARACTERS = limits.REQUEST_BYTES - 2**20
_PHRASES = (
    (
        r", give one file for each arm, or test one mean with --baseline",
        ", or give a file for each",
    ),
    (r"; to test one mean, use --baseline", ""),
    (r" with --decimal \.", " with a decimal point"),
    (r" with --decimal ,", " with a decimal comma,"),
    (r" with --encoding (\w)", r" in \1"),
    (r"; --(?:lower|higher)-is-better turns that", ""),
)
_ADVICE_TO_CHOOSE = re.compile(r"; (?:name|choose) [^;]* with --.*")


@dataclass
class Uploading:
    """What a page shows of a form's file."""

    files: list[File] = field(default_factory=list)
    carried: list[str] = field(default_factory=list)
    """The files as text for hidden fields. It is empty if they are too large to send back."""
    choices: dict[str, str] = field(default_factory=dict)
    """For each way to settle the reader's doubt, the value of the button that takes it."""
    titles = OPTIONS

    def upload(self, form: Form) -> Upload:
        if not self.files:
            raise InvalidInput("choose a file", field="file")
        if len(self.files) > _MOST_FILES:
            raise InvalidInput(
                f"choose at most {_MOST_FILES} files, one for each arm", field="file"
            )
        return Upload(self.files, {name: form[name] for name in OPTIONS if form[name]})

    def refusal(self, error: InvalidInput) -> Failure:
        """The reader's refusal, to be shown beside the file with any choices that it offers."""
        message = str(error)
        if isinstance(error, Ambiguous) and error.choices:
            offered = islice(error.choices.items(), _MOST_CHOICES)
            self.choices = {
                _as_button(text): urlencode(dict(_options(flags))) for text, flags in offered
            }
            message = _ADVICE_TO_CHOOSE.sub("", message)
        return Failure.of(error)._replace(message=without_flags(message), field="file")


def receive(form: Form) -> Uploading:
    """The form's files, new or carried. Its fields get the options of a choice that was pressed."""
    if form.files and form.all("carried"):
        # The options were for the file that this one replaces.
        form.fields = {name: text for name, text in form.fields.items() if name not in OPTIONS}
    else:
        form.fields |= {name: text for name, text in parse_qsl(form["choice"]) if name in OPTIONS}
    if not form.files:
        return Uploading(list(map(_from_text, form.all("carried"))), form.all("carried"))
    files = [File(*each) for each in form.files]
    carried = list(map(_as_text, files))
    return Uploading(files, carried if sum(map(len, carried)) <= _CARRIED_CHARACTERS else [])


def without_flags(message: str) -> str:
    """The reader names its options as the command line does. Here they are fields with titles."""
    for pattern, plain in _PHRASES:
        message = re.sub(pattern, plain, message)
    for name, title in OPTIONS.items():
        message = re.sub(rf"--{name.replace('_', '-')}(?![\w-])", f"“{title}”", message)
    return message


def _as_button(meaning: str) -> str:
    """The reader words a choice to stand before a command, as in "to leave that row out"."""
    text = re.sub(r"^(?:to|if) ", "", re.sub(r"^for ", "use ", meaning))
    return text[0].upper() + text[1:]


def _options(flags: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The fields for command-line arguments, which are either one switch or flags with values."""
    if len(flags) == 1:
        switch = flags[0].removeprefix("--")
        flags = [switch.removeprefix("no-"), "no" if switch.startswith("no-") else "yes"]
    for flag, value in zip(flags[::2], flags[1::2], strict=True):
        yield flag.removeprefix("--").replace("-", "_"), value


def _as_text(file: File) -> str:
    """The reader opens a gzip file as it would the original, though not one packed twice."""
    content = file.content
    if not content.startswith((ZIP_SIGNATURE, b"\x1f\x8b")):
        content = gzip.compress(content, compresslevel=1)
    return f"{quote(file.name)}:{urlsafe_b64encode(content).decode()}"


def _from_text(text: str) -> File:
    name, _, content = text.partition(":")
    try:
        return File(unquote(name), urlsafe_b64decode(content))
    except ValueError:
        raise InvalidInput("the form is damaged; choose the file again", field="file") from None
