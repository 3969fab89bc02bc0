"""The first visitors of a search on a number whose spread nobody has stated.

Thresholds cannot be solved without that spread. So these visitors see the default, and their
outcomes teach it to the program. They are told that they are the control of the first candidate in
the queue, so that a router reports on them as on any other, but they are no candidate's evidence.
"""

from collections.abc import Sequence

from allocator.engine.assignments import CONTROL_ARM, Content, Reason
from allocator.engine.counts import Counts
from allocator.engine.decisions import Decision
from allocator.engine.meter import Meter
from allocator.engine.metrics.outcomes import Outcomes
from allocator.engine.runs import Progress, RunRecord
from allocator.engine.stepwise import StepwiseRun


class Pilot(StepwiseRun):
    """It makes no decisions, and is closed when the search has thresholds."""

    weights = (1.0,)

    def __init__(
        self,
        number: int,
        window_ms: int,
        control_payload: str,
        first_candidate_id: str,
        silence: float,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(number, window_ms, 2, progress)
        self.contents = (Content(first_candidate_id, True, control_payload, Reason.CONTROL),)
        self.silence, self.open_arms = (silence,), (CONTROL_ARM,)
        self._unmetered = Outcomes()

    def choose_arm(self, visitor: int) -> int:
        return CONTROL_ARM

    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]:
        self._unmetered.add(values[0])
        return ()

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        meter.count_outcomes(self._unmetered)
        self._unmetered = Outcomes()

    def close(self) -> None:
        self.open_arms = ()

    def save(self) -> Progress:
        return self.progress

    def record(self) -> RunRecord:
        [control] = self.contents
        definition = {"pilot": control.candidate_id, "silence": self.silence[0]}
        return RunRecord(self.number, self.window_ms, control.payload, definition=definition)
