"""One of the arms that an autopilot holds, and what steers its share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, ClassVar

from allocator.engine.assignments import CANDIDATE_ARM, CONTROL_ARM, Assignment, Content, Reason
from allocator.engine.causes import Cause
from allocator.engine.decisions import Decision, Verdict
from allocator.engine.runs import Progress, Reading, Run, RunRecord

CONTROL_ID = "control"
HOLDOUT_ID = "holdout"


@dataclass(slots=True)
class Tally:
    """The order of the fields is a stored format."""

    deadline_ms: int = 0
    """When its latest visitor's window ends."""
    held: bool = True
    """False once it has been retired. Its own visitors still see it until their windows end."""
    visitors: int = 0
    unresolved: int = 0
    total: float = 0
    """The outcomes that have arrived, in the metric's own unit."""
    arrived: float = 0
    """The conversions that have arrived since the last period began."""
    conversions: float = 0
    exposure: float = 0
    alarm: float = 0
    decision: int = 0
    """The sequence of the latest decision on it. One that is still held has been discovered."""
    beat: int = 0
    """The arm of the champion that it has beaten, while it waits for approval."""


pack = attrgetter(*(each.name for each in fields(Tally)))


class Member(Run):
    """A candidate of an autopilot. The host holds its assignments, and reads their evidence."""

    DEFINITION: ClassVar[dict[str, Any]] = {"autopilot_member": 1}
    weights = (1.0, 1.0)

    def __init__(self, record: RunRecord, progress: Progress | None = None) -> None:
        super().__init__(record.number, record.window_ms, 2, progress)
        assert record.candidate_id
        assert record.payload
        self._record = record
        self.candidate_id = record.candidate_id
        self.contents = (
            Content(CONTROL_ID, True, record.control_payload, Reason.CONTROL),
            Content(record.candidate_id, False, record.payload, Reason.CANDIDATE),
        )
        self.silence = ()
        self.open_arms = (CONTROL_ARM, CANDIDATE_ARM)
        self.tally = Tally(*self.progress.evidence.get("tally", ()))

    def shield(self, shielded: bool) -> None:
        """A champion, or a retired candidate, is shown but does not count as running."""
        self.open_arms = (CONTROL_ARM,) if shielded else (CONTROL_ARM, CANDIDATE_ARM)

    def end(self) -> None:
        """Stop showing it, even to its own visitors."""
        self.open_arms = ()

    def decide(self, verdict: Verdict, cause: Cause) -> Decision:
        tally = self.tally
        return Decision(
            self.candidate_id,
            verdict,
            cause,
            run=self.number,
            resolved=tally.visitors - tally.unresolved,
            visitors=tally.visitors,
            observations=tally.visitors,
            total=tally.total,
            confirms_sequence=tally.decision,
        )

    def read(self, assignments: Sequence[Assignment], reading: Reading) -> None:
        raise TypeError("an autopilot's candidate has no assignments of its own")

    def withdraw(self, arm: int) -> Decision:
        self.end()
        return self.decide(Verdict.WITHDRAWN, Cause.WITHDRAWN)

    def save(self) -> Progress:
        self.progress.evidence = {"tally": pack(self.tally)}
        return self.progress

    def record(self) -> RunRecord:
        return self._record
