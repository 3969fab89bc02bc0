"""A shared control for a count or a sum. `metrics/shares.py` gives the method.

Visitors are drawn as in `shared.py`, and candidates rest as in `member.py`. The difference is that
an outcome has a size, and that it may change until the visitor's window ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from allocator.engine.assignments import Assignment
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.metrics.observer import Tally
from allocator.engine.metrics.outcomes import Outcomes
from allocator.engine.runs import Progress, Reading
from allocator.engine.search.member import Member, SharedTally
from allocator.engine.search.run import Provisional
from allocator.engine.search.shared import SharedRun

# Value that waits is kept in whole parts of a conversion's worth, so that what is added and later
# taken away cancels exactly, in whatever order the events came.
_PARTS = 2**16
# The next checkpoint comes when the count has grown by one part in this many, and at least by 8.
_CHECKPOINTS = 16
_CHECKPOINT_SPACING = 8


@dataclass(slots=True)
class ValueTally(SharedTally):
    """The field names are a stored format. The counts of conversions ahead are in `_PARTS`."""

    own_value: float = 0.0
    control_value: float = 0.0
    """The sums of the two arms' resolved outcomes, within the caps."""
    next_checkpoint: int = _CHECKPOINT_SPACING


class ValueMember(Member):
    """Its observations and their total are its arms' values, in whole conversions' worth."""

    tally: ValueTally

    def _restore(self, evidence: dict[str, Any]) -> Tally:
        self._worth = self._observer.worth or 1.0
        return ValueTally(**evidence)

    def expect(self, own: bool, old: float, new: float) -> None:
        """Take note that an unresolved visitor's outcome has changed."""
        clip, scale = self._caps.clip, _PARTS / self._worth
        change = round(clip(new) * scale) - round(clip(old) * scale)
        self.tally.conversions_ahead += change
        self.tally.own_ahead += change * own

    def take_value(self, own: bool, value: float, reading: Reading) -> None:
        """Read one resolved outcome as evidence."""
        tally, value = self.tally, self._caps.clip(value)
        if own:
            tally.own_value += value
        else:
            tally.control_value += value
        tally.observations, tally.total = self._count(tally.own_value, tally.control_value)
        tally.squares = tally.total
        reading.decisions += self._judge()
        # A refund can take the count back, so it may pass one point twice.
        if (count := tally.observations) >= tally.next_checkpoint:
            reading.mark(self, count)
            tally.next_checkpoint = count + max(_CHECKPOINT_SPACING, count // _CHECKPOINTS)

    def _count(self, own_value: float, control_value: float) -> tuple[int, float]:
        """A large order may leap past the horizon, and is then scaled back to it."""
        own, control = (max(round(each / self._worth), 0) for each in (own_value, control_value))
        count = min(own + control, self._thresholds.horizon)
        return count, float(own * count // (own + control)) if count else 0.0

    @property
    def _values(self) -> tuple[float, float]:
        """What has arrived in its own arm and in the control's, resolved or not."""
        tally, part = self.tally, self._worth / _PARTS
        control_ahead = tally.conversions_ahead - tally.own_ahead
        return tally.own_value + tally.own_ahead * part, tally.control_value + control_ahead * part

    @property
    def arrived(self) -> tuple[int, float]:
        return self._count(*self._values)

    @property
    def provisional(self) -> Provisional:
        own, control = self._values
        return replace(super().provisional, total=own, control_total=control)

    def pack(self) -> tuple[Any, ...]:
        tally = self.tally
        return *super().pack(), tally.own_value, tally.control_value, tally.next_checkpoint

    @staticmethod
    def unpack(packed: Sequence[Any], host: int) -> Progress:
        *common, own, control, checkpoint = packed
        progress = Member.unpack(common, host)
        progress.evidence |= {
            "own_value": own,
            "control_value": control,
            "next_checkpoint": checkpoint,
        }
        return progress


class SharedValueRun(SharedRun):
    DEFINITION: ClassVar[dict[str, Any]] = {"shared_value": 1}
    member_type = ValueMember

    def __init__(
        self, number: int, window_ms: int, control_payload: str, progress: Progress | None = None
    ) -> None:
        super().__init__(number, window_ms, control_payload, progress)
        self._unmetered = Outcomes()

    def count_report(self, assignment: Assignment) -> None:
        self.progress.reported_ahead += 1

    def count_arrival(self, assignment: Assignment, goal: int, previous: float | None) -> None:
        for member in self._observers(assignment):
            assert isinstance(member, ValueMember)
            member.expect(assignment.arm > 0, previous or 0.0, assignment.values[0] or 0.0)
            self.needs_seating |= member.reconsider()

    def _read_conversion(self, assignment: Assignment, void: bool, reading: Reading) -> None:
        own, value = assignment.arm > 0, assignment.values[0] or 0.0
        if not void:
            self._unmetered.add(value)
        for member in self._observers(assignment):
            assert isinstance(member, ValueMember)
            member.expect(own, value, 0.0)
            if not void:
                member.take_value(own, value, reading)
            self.needs_seating |= member.reconsider()

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        self._unmetered.zeros = self.counted - self._metered - self._conversions
        meter.count_outcomes(self._unmetered)
        self._unmetered = Outcomes()
        super().account(counts, meter, decisions)
