"""What the settings of every kind of program have in common."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from typing import ClassVar

from allocator.engine.metrics import Metric
from allocator.engine.validation import Settings


class KindSettings(Settings):
    """The part of a program's settings that only its kind reads. See `kind.py` for the rest."""

    field: ClassVar[str]
    """The field of a program that holds these settings."""
    title: ClassVar[str]
    """What people call this kind of program."""
    default_window: ClassVar[timedelta] = timedelta(hours=1)
    """The `outcome_window` of a program that states none."""
    rivals: ClassVar[Mapping[str, Collection[str]]] = {}
    """Under each of these paths, an update that sets one of the fields clears the others."""

    @property
    @abstractmethod
    def metrics(self) -> Mapping[str, Metric]:
        """What is measured on each visitor, by goal id, with the primary goal first."""

    @property
    def covariates(self) -> Sequence[str]:
        """The attributes whose numbers are stored with each assignment. It may never change."""
        return ()

    @property
    def headline(self) -> str:
        """What the program is, in a few words, for the top of its page."""
        return self.title

    @property
    @abstractmethod
    def winner(self) -> str:
        """What counts as a discovery, in a sentence."""

    @property
    def expected_rate(self) -> float | None:
        """The share of visitors who should convert, before any has, if the settings tell."""
        return None

    @property
    def has_control(self) -> bool:
        """Whether candidates are compared with the default payload."""
        return True

    @classmethod
    def with_article(cls) -> str:
        return f"{'an' if cls.title[0].lower() in 'aeiou' else 'a'} {cls.title}"
