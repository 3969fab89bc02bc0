"""One candidate of a search, on its way between the accept and reject thresholds."""

from collections.abc import Sequence
from typing import Any

from allocator.engine.assignments import CONTROL_ARM, Assignment, Content, Reason, draw
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.runs import Progress, Run
from allocator.engine.search.policy import SolvedPolicy

CANDIDATE_ARM = 1


class SearchRun(Run):
    weights = (1.0, 1.0)

    def __init__(
        self,
        number: int,
        window_ms: int,
        control_payload: str,
        candidate_id: str,
        payload: str,
        policy: SolvedPolicy,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(number, window_ms, 2, progress)
        self.candidate_id = candidate_id
        self.policy = policy
        self.contents = (
            Content(candidate_id, True, control_payload, Reason.CONTROL),
            Content(candidate_id, False, payload, Reason.CANDIDATE),
        )
        self._search = search = policy.search
        self._thresholds = policy.solution.thresholds
        self._max_observations = self._thresholds.max_observations
        self.silence = (search.silence_value,)
        self.open_arms = (CONTROL_ARM, CANDIDATE_ARM) if search.controlled else (CANDIDATE_ARM,)

        evidence = self.progress.evidence
        self.observations: int = evidence.get("observations", 0)
        self.total: float = evidence.get("total", 0.0)
        self.squares: float = evidence.get("squares", 0.0)
        self._unpaired: float | None = evidence.get("unpaired")
        self._conversions_ahead: int = evidence.get("conversions_ahead", 0)
        self._remaining: float | None = None

    @property
    def remaining(self) -> float:
        """The further observations that it is expected to need."""
        if self._remaining is None:
            self._remaining = self.policy.solution.outlook.remaining(self.observations, self.total)
        return self._remaining

    @property
    def has_room(self) -> bool:
        """Whether another visitor's outcome could count before the horizon."""
        if self._search.counts_conversions:
            return self.observations + self._conversions_ahead < self._max_observations
        return self.progress.assigned < self._max_observations * len(self.open_arms)

    def choose_arm(self, visitor: int) -> int:
        if not self._search.controlled:
            return CANDIDATE_ARM
        chance = draw(visitor, self.number)
        # A share of conversions is binomial only if each visitor's coin is independent.
        return self._from_block(chance) if self._search.numeric else int(chance * 2)

    def count_report(self, assignment: Assignment) -> None:
        self.progress.reported_ahead += 1
        if self._search.counts_conversions and assignment.values[0]:
            self._conversions_ahead += 1

    def resolve(self, assignment: Assignment) -> Sequence[Decision]:
        if self._conversions_ahead and assignment.values[0]:
            self._conversions_ahead -= 1
        return super().resolve(assignment)

    def withdraw(self, arm: int = CANDIDATE_ARM) -> Decision:
        return self._end(Verdict.WITHDRAWN, Cause.WITHDRAWN)

    def save(self) -> Progress:
        self.progress.evidence = {
            "observations": self.observations,
            "total": self.total,
            "squares": self.squares,
            "unpaired": self._unpaired,
            "conversions_ahead": self._conversions_ahead,
        }
        return self.progress

    def checkpoint(self) -> dict[str, Any]:
        return {"observations": self.observations, "total": self.total}

    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]:
        observation = self._compare(arm, values[0]) if self._search.controlled else values[0]
        if observation is None:
            return ()
        self.observations += 1
        self.total += observation
        self.squares += observation * observation
        self._remaining = None

        side = self._thresholds.decide(self.observations, self.total)
        if side == 0:
            return ()
        accept_at, reject_past = self._thresholds.bounds(self.observations)
        if side > 0:
            return (self._end(Verdict.DISCOVERED, Cause.THRESHOLD, accept_at),)
        at_horizon = self.observations == self._thresholds.horizon
        cause = Cause.HORIZON if at_horizon else Cause.THRESHOLD
        return (self._end(Verdict.REJECTED, cause, reject_past),)

    def _compare(self, arm: int, value: float) -> float | None:
        """The observation, if any, that this outcome makes under a lift target."""
        if not self._search.numeric:
            return float(arm == CANDIDATE_ARM) if value else None
        other = self._unpaired
        if other is None:
            self._unpaired = value
            return None
        self._unpaired = None
        candidate, control = (value, other) if arm == CANDIDATE_ARM else (other, value)
        return self._search.difference(candidate, control)

    def _end(self, verdict: Verdict, cause: Cause, threshold: float | None = None) -> Decision:
        self.open_arms = ()
        return Decision(
            self.candidate_id,
            verdict,
            cause,
            run=self.number,
            resolved=self.progress.resolved,
            visitors=self.progress.assigned,
            observations=self.observations,
            total=self.total,
            squares=self.squares,
            posterior=self.policy.posterior(self.observations, self.total),
            threshold=threshold,
            policy=self.policy.summary,
        )
