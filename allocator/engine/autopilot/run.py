"""An autopilot's one run: every assignment of the program, in one order.

Three things are kept apart. `replanning.py` decides who sees what, from conversions as they come.
`proofs.py` reads resolved outcomes, and finds what they prove. `succession.py` acts on that.
"""

from collections.abc import Sequence

from allocator.engine.assignments import Assignment
from allocator.engine.autopilot import succession
from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, Period
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.runs import Reading

# The gain is noted whenever the evidence has grown by this share, within these numbers of visitors.
_GROWTH, _FEWEST_BETWEEN, _MOST_BETWEEN = 0.03, 500, 200_000


class AutopilotRun(Host):
    def count_arrival(self, assignment: Assignment, goal: int, previous: float | None) -> None:
        value, tally = assignment.values[0], self.tallies.get(assignment.arm or FIRST_DEFAULT_ARM)
        if goal or not (value or previous) or not (tally and tally.held):
            return
        period = Period.at(self.memory.periods, assignment.position)
        added = period.conversions(value) - period.conversions(previous)
        period.arrived += added
        tally.arrived += added
        tally.total += (value or 0) - (previous or 0)

    def read(self, assignments: Sequence[Assignment], reading: Reading) -> None:
        if not assignments:
            return
        progress, memory, tally_of = self.progress, self.memory, self.tallies.get
        for each in assignments:
            if tally := tally_of(each.arm or FIRST_DEFAULT_ARM):
                tally.unresolved -= 1
        progress.reported_ahead -= len([each for each in assignments if None not in each.values])
        progress.resolved += len(assignments)
        last = assignments[-1]
        progress.due_ms = 0 if self.is_void(last.position) else last.deadline_ms
        if progress.voided:
            assignments = [each for each in assignments if not self.is_void(each.position)]
        for finding in list(memory.proofs.read(assignments, memory.periods, self.settings)):
            succession.act_on(self, finding, reading)
        if progress.resolved >= memory.next_entry:
            reading.checkpoints.append(self.chronicle(reading.time_ms))
            step = min(max(_GROWTH * progress.resolved, _FEWEST_BETWEEN), _MOST_BETWEEN)
            memory.next_entry = progress.resolved + int(step)

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        for decision in decisions:
            if decision.run:
                self.members[decision.run].tally.decision = decision.sequence
