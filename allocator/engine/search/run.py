"""One candidate of a search, on its way between the accept and reject thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from allocator.engine.assignments import CANDIDATE_ARM, Assignment, Content, Reason, draw
from allocator.engine.counts import Counts
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.meter import Meter
from allocator.engine.metrics.observer import Tally
from allocator.engine.metrics.outcomes import Outcomes
from allocator.engine.runs import Progress, RunRecord
from allocator.engine.sample_ratio import Split
from allocator.engine.search.policy import Posterior, SolvedPolicy
from allocator.engine.stepwise import StepwiseRun


@dataclass(frozen=True, slots=True)
class Provisional:
    """A candidate's visitors and conversions so far, resolved or not. It decides nothing."""

    visitors: int
    conversions: int
    control_visitors: int
    control_conversions: int
    posterior: Posterior | None
    total: float
    control_total: float
    """The sums of the outcomes. For a count or a sum, the conversions are what these are worth."""


class SearchRun(StepwiseRun):
    """A candidate with visitors of its own, and a control of its own if it needs one."""

    weights = (1.0, 1.0)
    is_taking = True
    """Whether new visitors may be given to it."""
    is_resting = False
    """Whether it takes no new visitors because its early evidence would end it."""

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
        self.policies = (policy,)
        self.contents = (
            Content(candidate_id, True, control_payload, Reason.CONTROL),
            Content(candidate_id, False, payload, Reason.CANDIDATE),
        )
        self._observer = policy.observer
        self._thresholds = policy.solution.thresholds
        self._caps = policy.caps
        self._unmetered = Outcomes() if self._observer.outcome_sd else None
        self.silence = (policy.search.silence_value,)
        self.open_arms = self._observer.arms
        self.tally = self._restore(self.progress.evidence)
        self._remaining: float | None = None
        self._metered = self.counted, self.tally.observations

    def _restore(self, evidence: dict[str, Any]) -> Tally:
        return Tally(**evidence)

    @property
    def arrived(self) -> tuple[int, float]:
        """Its observations and their total, with those that are sure to come from early reports."""
        return self.tally.observations, self.tally.total

    @property
    def provisional(self) -> Provisional | None:
        """What the conversions that have arrived say, where that means anything."""
        return None

    @property
    def remaining(self) -> float:
        """The further observations that it is expected to need."""
        if self._remaining is None:
            tally = self.tally
            self._remaining = self.policy.solution.outlook.remaining(
                tally.observations, tally.total
            )
        return self._remaining

    @property
    def has_room(self) -> bool:
        """Whether another visitor's outcome could count before the horizon."""
        progress = self.progress
        promised = self._observer.promised(self.tally, progress.assigned - progress.resolved)
        return promised < self._thresholds.max_observations

    def choose_arm(self, visitor: int) -> int:
        arms = self.open_arms
        if len(arms) == 1:
            return arms[0]
        chance = draw(visitor, self.number)
        if self._observer.deals_blocks:
            return self._from_block(chance)
        return arms[int(chance * len(arms))]

    def count_report(self, assignment: Assignment) -> None:
        self.progress.reported_ahead += 1
        if value := assignment.values[0]:
            self._observer.count_waiting(self.tally, value, 1)

    def resolve(self, assignment: Assignment) -> Sequence[Decision]:
        if value := assignment.values[0]:
            self._observer.count_waiting(self.tally, value, -1)
        if self.tally.unpaired is not None and self.is_void(assignment.position):
            self.tally.unpaired = None
        return super().resolve(assignment)

    def void(self, stop: int) -> int:
        # Blocks are voided whole, so that the next visitor does not lose their partner.
        return super().void(stop + -stop % len(self.open_arms) * self._observer.deals_blocks)

    def withdraw(self, arm: int = CANDIDATE_ARM) -> Decision:
        return self._end(Verdict.WITHDRAWN, Cause.WITHDRAWN)

    def save(self) -> Progress:
        tally = self.tally
        self.progress.evidence = {name: getattr(tally, name) for name in tally.__slots__}
        return self.progress

    def checkpoint(self) -> dict[str, Any]:
        return {"observations": self.tally.observations, "total": self.tally.total}

    def record(self) -> RunRecord:
        control, own = self.contents
        common = self.number, self.window_ms, control.payload
        return RunRecord(*common, self.candidate_id, own.payload, self.policy.number)

    def account(self, counts: Counts, meter: Meter, decisions: Sequence[Decision]) -> None:
        counted, observations = self._metered
        self._metered = self.counted, self.tally.observations
        meter.resolved_visitors += self._metered[0] - counted
        meter.observations += self.tally.observations - observations
        if self._unmetered:
            meter.count_outcomes(self._unmetered)
            self._unmetered = Outcomes()
        for decision in decisions:
            if decision.verdict is Verdict.REJECTED:
                meter.count_rejection(self.unresolved, self.policy.conditions.places)
            counts.ended_split += self.compared_split

    @property
    def compared_split(self) -> Split:
        """Its visitors by arm, or none if there is no control to compare their number with."""
        return self.split if len(self._observer.arms) > 1 else Split()

    def _observe(self, arm: int, values: Sequence[float]) -> Sequence[Decision]:
        value = values[0]
        if self._unmetered:
            self._unmetered.add(value)
            value = self._caps.clip(value)
        observation = self._observer.observe(self.tally, arm, value)
        return () if observation is None else self.take(observation)

    def take(self, observation: float) -> Sequence[Decision]:
        """Add one observation, and give the decision that it leads to, if any."""
        tally = self.tally
        tally.observations += 1
        tally.total += observation
        tally.squares += observation * observation
        return self._judge()

    def _judge(self) -> Sequence[Decision]:
        """The decision, if any, that the tally has just reached."""
        tally, self._remaining = self.tally, None
        side = self._thresholds.decide(tally.observations, tally.total)
        if side == 0:
            return ()
        accept_at, reject_past = self._thresholds.bounds(tally.observations)
        if side > 0:
            return (self._end(Verdict.DISCOVERED, Cause.THRESHOLD, accept_at),)
        at_horizon = tally.observations == self._thresholds.horizon
        cause = Cause.HORIZON if at_horizon else Cause.THRESHOLD
        return (self._end(Verdict.REJECTED, cause, reject_past),)

    def _end(self, verdict: Verdict, cause: Cause, threshold: float | None = None) -> Decision:
        self.open_arms = ()
        return Decision(
            self.candidate_id,
            verdict,
            cause,
            run=self.number,
            resolved=self.progress.resolved,
            visitors=self.progress.assigned,
            observations=self.tally.observations,
            total=self.tally.total,
            squares=self.tally.squares,
            posterior=self.policy.posterior(self.tally.observations, self.tally.total),
            threshold=threshold,
            policy=self.policy.summary,
        )
