"""The record that a visitor was shown something, and the answers that routers get."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import lru_cache
from hashlib import blake2b
from struct import Struct
from typing import NamedTuple

from allocator.engine.validation import encode_id
from allocator.errors import InvalidInput

CONTROL_ARM = 0
CANDIDATE_ARM = 1
"""The candidate's arm in a run that has only one."""

_ASSIGNMENT_ID = re.compile(r"([0-9]{1,9})-([0-9]{1,18})-[0-9a-f]{8}")
_pack_draw = Struct("<qq").pack


@dataclass(slots=True)
class Assignment:
    run: int
    position: int
    """Its place in the run, from 0. Outcomes become evidence in this order."""
    visitor: int
    arm: int
    deadline_ms: int
    values: list[float | None]
    """The reported outcome for each goal."""
    covariates: Sequence[float | None] = ()
    """The visitor's number for each of the kind's `covariates`, or None where they had none."""

    @property
    def assignment_id(self) -> str:
        """The visitor's bits keep an id from one program from matching in another."""
        return f"{self.run}-{self.position}-{self.visitor & 0xFFFFFFFF:08x}"


class Reason(StrEnum):
    CANDIDATE = auto()
    CONTROL = auto()
    QUEUE_EMPTY = auto()
    AT_CAPACITY = auto()
    OUTSIDE_TRAFFIC_SHARE = auto()
    CANDIDATE_ENDED = auto()
    TEST_ENDED = auto()
    PAUSED = auto()
    ARCHIVED = auto()
    INVALID_VISITOR_ID = auto()
    NOT_IN_AUDIENCE = auto()
    EXCLUDED_BY_GROUP = auto()
    INVALID_ATTRIBUTES = auto()
    PREVIEW = auto()
    INVALID_PREVIEW = auto()


class Content(NamedTuple):
    """What to show and why: the part of an answer that all the visitors of an arm share."""

    candidate_id: str
    control: bool
    payload: str
    """JSON text."""
    reason: Reason


Answer = tuple[str, Content]
"""The assignment id, empty for a visitor in no experiment, and the content."""


class Outcome(NamedTuple):
    visitor_id: str = ""
    value: float = 0.0
    assignment_id: str = ""
    goal_id: str = ""


class Event(NamedTuple):
    visitor_id: str
    name: str
    value: float = 0.0
    event_id: str = ""


class Result(StrEnum):
    RECORDED = auto()
    DUPLICATE = auto()
    CONFLICT = auto()
    LATE = auto()
    UNKNOWN_ASSIGNMENT = auto()
    INVALID_VALUE = auto()
    NO_LISTENER = auto()


Receipt = tuple[Result, str]
"""What became of an outcome or an event and, if it was invalid, why."""


def locate(assignment_id: str) -> tuple[int, int] | None:
    """The run and position that an assignment id names."""
    match = _ASSIGNMENT_ID.fullmatch(assignment_id)
    return (int(match[1]), int(match[2])) if match else None


def visitor_key(salt: bytes, visitor_id: str) -> int | None:
    """What stands for a visitor in one program, or None for an invalid id. No id is stored.

    With 64 bits, a new visitor is mistaken for one of a billion others with a chance of 5e-11.
    """
    try:
        return salted_hash(salt)(encode_id(visitor_id, "visitor_id"))
    except InvalidInput:
        return None


@lru_cache(maxsize=1024)
def salted_hash(salt: bytes) -> Callable[[bytes], int]:
    """A program's hash of ids, to 64 bits. Copying a salted state is quicker than making one."""
    blank = blake2b(digest_size=8, salt=salt)

    def hash_of(encoded: bytes) -> int:
        state = blank.copy()
        state.update(encoded)
        return int.from_bytes(state.digest(), signed=True)

    return hash_of


def draw(visitor: int, purpose: int) -> float:
    """A uniform number in [0, 1), fixed for a visitor and independent between purposes."""
    digest = blake2b(_pack_draw(visitor, purpose), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48
