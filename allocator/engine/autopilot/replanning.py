"""Who sees what. At the start of each period, the shares are set from what has arrived so far.

The mathematics is in `stats/autopilot`. This module feeds it, and takes and retires candidates as
it says.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from allocator.engine.autopilot.host import MOST_TRIED, Host
from allocator.engine.autopilot.member import Member
from allocator.engine.autopilot.periods import (
    HOLDOUT_ARM,
    Period,
    write_weights,
)
from allocator.engine.autopilot.standings import WILD, posterior_of
from allocator.engine.autopilot.weights import (
    beliefs_of,
    columns,
    read_floats,
    steering_of,
    weigh,
    write_floats,
)
from allocator.engine.batch import Batch
from allocator.engine.candidates import CandidateState
from allocator.engine.causes import Cause
from allocator.engine.decisions import Verdict
from allocator.engine.metrics.outcomes import Caps, Outcomes
from allocator.engine.runs import Checkpoint
from allocator.stats.autopilot.beliefs import expose, log_likelihood, watch_for_fades
from allocator.stats.autopilot.steering import Steering

# These bound the state that each batch stores.
_MOST_HELD, _MOST_SHOWN = 256, 1024


class Replanning:
    def __init__(self, batch: Batch, host: Host) -> None:
        self._batch, self._host, self._memory = batch, host, host.memory

    def begin_period(self) -> None:
        batch, host, memory = self._batch, self._host, self._memory
        line, settings, held = memory.line, host.settings, host.held()
        self._learn(held)
        steering = steering_of(batch.state, host, held, self._room(len(held)))
        memory.prior, memory.wants_more = steering.prior, steering.wants_more
        for queued in list(islice(batch.ledger.queue(), steering.taken)):
            held.append(take(batch, host, *queued))
            batch.state.counts.queued -= 1
            batch.move(queued.candidate_id, state=CandidateState.RUNNING.value)
        weights, challenger = weigh(host, held, steering)
        line.challenge(challenger, settings.alpha)
        self._retire(held, steering)

        start, resolved = host.progress.assigned, host.progress.resolved
        weights = {arm: weights[arm] for arm in (HOLDOUT_ARM, *host.held())}
        alpha = settings.alpha / max(len(settings.guardrails), 1)
        period = Period(
            start, write_weights(weights), line.champion, line.test, alpha, *self._caps()
        )
        memory.periods.append(period)
        while len(memory.periods) > 1 and memory.periods[1].start <= resolved:
            del memory.periods[0]
        memory.changed, memory.submitted = False, batch.state.counts.submitted
        batch.changes.checkpoints.append(
            Checkpoint(host.number, start, batch.now_ms, period.stored())
        )

    def _learn(self, held: Sequence[int]) -> None:
        """Allow for the conversions that have arrived since the last period began."""
        host, memory = self._host, self._memory
        ratios, added = beliefs_of(host, held).ratios, np.zeros((2, len(held)))
        for period in memory.periods:
            if period.arrived:
                weights = np.array([period.weight_of.get(arm, 0) for arm in held], float)
                added += expose(period.arrived, weights, ratios)
                memory.conversions += period.arrived
                period.arrived = 0
        names = "conversions", "exposure", "alarm"
        conversions, exposures, alarms, arrived = columns(host, held, *names, "arrived")
        exposed, circular = added
        conversions += arrived - circular
        exposures = np.maximum(exposures + exposed, 0)
        sign, expected = host.settings.signs[0], exposed * ratios + circular
        watch_for_fades(conversions, exposures, alarms, arrived, expected, sign)
        rows = np.round([conversions, exposures, alarms], 3).T.tolist()
        for arm, row in zip(held, rows, strict=True):
            tally = host.tallies[arm]
            tally.conversions, tally.exposure, tally.alarm = row
            tally.arrived = 0

    def _room(self, held: int) -> int:
        """How many candidates could be taken from the queue."""
        host, settings = self._host, self._host.settings
        if settings.pinned or not settings.max_unproven_share:
            return 0
        counts = self._batch.state.counts
        untried = MOST_TRIED - host.tried(counts)
        return max(
            min(counts.queued, untried, _MOST_HELD - held, _MOST_SHOWN - len(host.members)), 0
        )

    def _retire(self, held: Sequence[int], steering: Steering) -> None:
        """Retire the resting arms whose outcomes are all in. Each is shown to its windows' end."""
        batch, host, memory = self._batch, self._host, self._memory
        resting = [(index, held[index]) for index in np.flatnonzero(steering.resting).tolist()]
        done = {arm: index for index, arm in resting if not host.tallies[arm].unresolved}
        if done:
            theirs = log_likelihood(*columns(host, list(done), "conversions", "exposure"))
            memory.retired = write_floats(read_floats(memory.retired) + theirs)
        decisions = []
        for member in host.members.values():
            tally, index = member.tally, done.get(host.arm_of(member))
            if index is not None:
                tally.held = False
                member.shield(True)
            if index is not None and not tally.decision:
                decisions.append(decision := member.decide(Verdict.REJECTED, Cause.OUTCLASSED))
                decision.posterior = posterior_of(
                    steering.beliefs, index, 0, host.settings.signs[0]
                )
            if not tally.held and batch.state.has_ended(tally.deadline_ms, batch.now_ms):
                member.end()
        batch.settle(host, decisions)

    def _caps(self) -> tuple[list[tuple[float, float] | None], float]:
        """Each goal's floor and cap, and the amount of the first that steers like a conversion."""
        caps: list[tuple[float, float] | None] = []
        unit = 1.0
        for goal, metric in enumerate(self._host.settings.metrics.values()):
            earlier = self._memory.proofs.outcomes.get(goal) or Outcomes()
            caps.append(bounds := metric.bounds(earlier, WILD))
            if bounds and not goal:
                # A total of such amounts is as uncertain as a Poisson count of this unit.
                seen, unit = earlier.within(Caps(*bounds)), max(-bounds[0], bounds[1])
                if seen and seen.mean > 0:
                    unit = min(unit, seen.mean + seen.sd**2 / seen.mean)
        return caps, unit


def take(batch: Batch, host: Host, candidate_id: str, payload: str) -> int:
    """Start a candidate, and return its arm."""
    record = host.record()._replace(
        number=batch.next_run_number,
        window_ms=host.window_ms,
        candidate_id=candidate_id,
        payload=payload,
        definition=Member.DEFINITION,
    )
    batch.start(member := Member(record), host)
    return host.arm_of(member)
