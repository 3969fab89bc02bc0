"""A refusal that lists the ways on, so that a command can print the exact line for each."""

from collections.abc import Iterable

from allocator.errors import InvalidInput


class Ambiguous(InvalidInput):
    """A file that cannot be read until its user chooses.

    `choices` maps the meaning of each reading to the command-line options that select it.
    """

    def __init__(
        self, message: str, choices: Iterable[tuple[str, list[str]]], *, field: str = ""
    ) -> None:
        super().__init__(message, field=field)
        self.choices = dict(choices)
