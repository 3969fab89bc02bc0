"""The weights that an autopilot's evidence and settings call for. Nothing here changes the host."""

from base64 import b64decode, b64encode
from collections.abc import Sequence

import numpy as np

from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, HOLDOUT_ARM, WHOLE
from allocator.engine.state import State
from allocator.stats.autopilot.beliefs import Beliefs
from allocator.stats.autopilot.steering import Steering, steer
from allocator.stats.priors import Floats

_PLANNED_WEEKS = 90 / 7
# Until the traffic has been measured, it is taken to be 20,000 visitors a day.
_USUAL_VISITORS = 1_800_000


def columns(host: Host, arms: Sequence[int], *names: str) -> list[Floats]:
    """These fields of these arms' tallies."""
    return [np.array([getattr(host.tallies[arm], name) for arm in arms], float) for name in names]


def beliefs_of(host: Host, arms: Sequence[int]) -> Beliefs:
    conversions, exposures = columns(host, arms, "conversions", "exposure")
    return Beliefs.of(conversions, exposures, host.memory.prior, host.settings.signs[0])


def steering_of(state: State, host: Host, held: Sequence[int], room: int) -> Steering:
    """The choices for a new period, in which up to `room` candidates may be taken."""
    test = host.memory.line.test
    kept = {*host.arms_in_line()[-2:], *([test.arm] if test else [])}
    conversions, exposures = columns(host, held, "conversions", "exposure")
    return steer(
        conversions,
        exposures,
        read_floats(host.memory.retired),
        horizon=host.rate * _visitors_to_come(state, host),
        queued=room,
        kept=[index for index, arm in enumerate(held) if arm in kept],
        sign=host.settings.signs[0],
        tried=host.tried(state.counts),
    )


def _visitors_to_come(state: State, host: Host) -> float:
    seen, supply = host.progress.assigned, state.meter.supply()
    if expected := host.settings.expected_visitors:
        # A program that has outlived its estimate will probably go on for a while yet.
        return max(expected - seen, seen / 10)
    return supply.visitors_per_week * _PLANNED_WEEKS if supply else max(_USUAL_VISITORS, seen)


def weigh(host: Host, held: Sequence[int], steering: Steering) -> tuple[dict[int, int], int | None]:
    """The weight of the holdout and of each arm, and the arm to test against the champion."""
    line, settings = host.memory.line, host.settings
    place = {arm: index for index, arm in enumerate(held)}
    champion, challenger = place[line.champion], None
    shares: Floats = np.eye(1, len(held), champion)[0]
    if not settings.pinned:
        current = place.get(line.test.arm) if line.test else None
        challenger = steering.challenger(champion, current, [place[a] for a in host.awaiting()])
        proven = [place[arm] for arm in host.arms_in_line()]
        most, guarded = settings.max_unproven_share, bool(settings.guardrails)
        shares = steering.shares(champion, challenger, proven, most, guarded=guarded)
    holdout = round(settings.holdout_share * WHOLE)
    weights = (shares * (WHOLE - holdout)).astype(int)
    weights[champion] += WHOLE - holdout - weights.sum()
    by_arm = {HOLDOUT_ARM: holdout, **dict(zip(held, weights.tolist(), strict=True))}
    return by_arm, None if challenger is None else held[challenger]


def next_shares(state: State, host: Host) -> dict[int, float]:
    """The share of the next visitors that the holdout and each arm will get.

    After a promotion or an admin's change, the new period begins only with the next visitor.
    """
    if host.memory.changed:
        held = host.held()
        weights, _ = weigh(host, held, steering_of(state, host, held, 0))
    else:
        weights = dict(host.memory.periods[-1].weight_of)
        weights[FIRST_DEFAULT_ARM] -= weights[HOLDOUT_ARM]
    return {arm: weight / WHOLE for arm, weight in weights.items()}


def read_floats(text: str) -> Floats:
    return np.frombuffer(b64decode(text), "<f4").astype(float) if text else np.zeros(1)


def write_floats(likelihood: Floats) -> str:
    """Only differences between log likelihoods matter, and those near the best stay exact."""
    return b64encode((likelihood - likelihood.max()).astype("<f4").tobytes()).decode()
