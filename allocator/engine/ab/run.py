"""An A/B test in progress: a whole A/B program, or the confirmation of a search's discovery."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.results import Conclusion
from allocator.engine.ab.settings import CONTROL_ID, AbTest, Design
from allocator.engine.assignments import Assignment, Content, Reason, draw
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import Progress, RunFactory, RunRecord
from allocator.engine.stepwise import StepwiseRun
from allocator.engine.validation import payload_text

_VERDICTS = {Cause.BETTER: Verdict.DISCOVERED, Cause.WITHDRAWN: Verdict.WITHDRAWN}


@dataclass(frozen=True, slots=True)
class Confirmation:
    """The discovery that a test confirms. The field names are a stored format."""

    sequence: int
    run: int
    """The run that discovered it, whose visitors are kept out of the test."""
    traffic_share: float
    earlier_runs: Sequence[int] = ()
    """The discovery's other runs, such as earlier confirmations, whose visitors stay out too."""

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value != ()}


class AbRun(StepwiseRun):
    _marks_decisions = True

    def __init__(
        self,
        number: int,
        window_ms: int,
        control_payload: str,
        test: AbTest,
        design: Design,
        confirmation: Confirmation | None = None,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(number, window_ms, len(test.weights), progress)
        self.test = test
        self.design = design
        self.confirmation = confirmation
        self.monitor = Monitor(test, design, self.progress.evidence or None)
        control_id = test.variants[0].candidate_id if confirmation else CONTROL_ID
        self.contents = (
            Content(control_id, True, control_payload, Reason.CONTROL),
            *(
                Content(each.candidate_id, False, payload_text(each.payload), Reason.CANDIDATE)
                for each in test.variants
            ),
        )
        self.silence = [goal.silence_value for goal in test.goals]
        self.weights = test.weights
        self.open_arms = self.monitor.open_arms
        self._covariates: Sequence[float | None] = ()

    def choose_arm(self, visitor: int) -> int:
        """A variant's end scales the other arms' traffic alike, so their comparisons stay fair."""
        chance = draw(visitor, self.number)
        if self.design.paired:
            return self._from_block(chance)
        chance *= sum(self.weights[arm] for arm in self.open_arms)
        for arm in self.open_arms:
            chance -= self.weights[arm]
            if chance < 0:
                break
        return arm

    def resolve(self, assignment: Assignment) -> Sequence[Decision]:
        self._covariates = assignment.covariates
        return super().resolve(assignment)

    def withdraw(self, arm: int) -> Decision:
        return self._decide(self.monitor.conclude(arm))

    def save(self) -> Progress:
        self.progress.evidence = self.monitor.state()
        return self.progress

    def checkpoint(self) -> dict[str, Any]:
        return {"comparisons": [each.to_dict() for each in self.monitor.results().comparisons]}

    def record(self) -> RunRecord:
        definition = {
            "settings": self.test.to_dict(),
            "design": self.design.to_dict(),
            "confirmation": self.confirmation and self.confirmation.to_dict(),
        }
        control_payload = self.contents[0].payload
        return RunRecord(self.number, self.window_ms, control_payload, definition=definition)

    @classmethod
    def restore(cls, record: RunRecord) -> RunFactory:
        stored = record.definition
        assert stored
        if unknown := stored.keys() - {"settings", "design", "confirmation"}:
            raise ValueError(f"a test has no {min(unknown)!r}")
        return partial(
            cls,
            record.number,
            record.window_ms,
            record.control_payload,
            AbTest.parse(stored["settings"]),
            Design.from_dict(stored["design"]),
            stored["confirmation"] and Confirmation(**stored["confirmation"]),
        )

    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]:
        conclusions = self.monitor.observe(arm, values, self._covariates)
        return [self._decide(conclusion) for conclusion in conclusions] if conclusions else ()

    def _decide(self, conclusion: Conclusion) -> Decision:
        self.progress.mismatched = self.is_mismatched
        self.open_arms = self.monitor.open_arms
        return Decision(
            conclusion.comparison.candidate_id,
            _VERDICTS.get(conclusion.cause, Verdict.REJECTED),
            conclusion.cause,
            run=self.number,
            resolved=self.progress.resolved,
            visitors=self.progress.assigned,
            observations=conclusion.observations,
            total=conclusion.total,
            comparison=conclusion.comparison,
            confirms_sequence=self.confirmation.sequence if self.confirmation else 0,
        )
