"""How an autopilot stands: what it believes of each arm, its open test, and its gain."""

from dataclasses import replace

import numpy as np

from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.periods import HOLDOUT_ARM
from allocator.engine.autopilot.proofs import Finding
from allocator.engine.autopilot.results import Gain, Proof, Role, Standing
from allocator.engine.autopilot.weights import beliefs_of, next_shares
from allocator.engine.search.policy import Posterior
from allocator.engine.state import State
from allocator.stats.autopilot.beliefs import Beliefs, chances_of_best
from allocator.stats.autopilot.betting import Contest, lift_over_holdout

WILD = 2
"""Unless told otherwise, outcomes are capped at this many times their 99th percentile. A proof
takes longer the higher the cap is, and a cap at the percentile itself would hide a higher price."""


def host_of(state: State) -> Host | None:
    """An autopilot's run, which starts with its first visitor."""
    return next((run for run in state.runs.values() if isinstance(run, Host)), None)


def posterior_of(beliefs: Beliefs, index: int, chance: float, sign: int) -> Posterior:
    """An arm's ratio to the first default, with its 95% credible interval."""
    middle = sign * (beliefs.merits[index] - beliefs.merits[0])
    reach = 1.96 * np.sqrt(beliefs.variances[index] + beliefs.variances[0]) if index else 0
    ratio, low, high = np.exp([middle, middle - reach, middle + reach]).tolist()
    return Posterior(ratio, low, high, chance, ratio - 1, low - 1, high - 1)


def standings(state: State) -> list[Standing]:
    """Each arm that an autopilot holds, largest share first. Other programs have none."""
    host = host_of(state)
    if host is None or not host.memory.periods:
        return []
    held, memory = host.held(), host.memory
    beliefs, shares = beliefs_of(host, held), next_shares(state, host)
    chances = chances_of_best(beliefs.merits, np.sqrt(beliefs.variances)).tolist()
    roles = dict.fromkeys(host.arms_in_line(), Role.FORMER_CHAMPION)
    roles |= dict.fromkeys(host.awaiting(), Role.AWAITING_APPROVAL)
    if memory.line.test and not host.settings.pinned:
        roles[memory.line.test.arm] = Role.CHALLENGER
    roles[memory.line.champion] = Role.CHAMPION
    found = []
    for index, arm in enumerate(held):
        share, tally = shares.get(arm, 0.0), host.tallies[arm]
        ratio = posterior_of(beliefs, index, chances[index], host.settings.signs[0])
        role = roles.get(arm, Role.TRIAL if share or host.settings.pinned else Role.RETIRING)
        lifts = ratio.mean - 1, ratio.lower - 1, ratio.upper - 1
        counts = tally.visitors, tally.total
        found.append(Standing(host.id_at(arm), role, share, *counts, *lifts, chances[index]))
    if shares[HOLDOUT_ARM]:
        # The first default's tally takes in the holdout, which shows the same.
        both, counted = found[0], memory.proofs.holdout
        found[0] = replace(
            both,
            visitors=both.visitors - counted.visitors,
            conversions=both.conversions - counted.outcomes,
        )
        counts = counted.visitors, counted.outcomes
        lifts = both.lift, both.lift_low, both.lift_high
        found.append(Standing("", Role.HOLDOUT, shares[HOLDOUT_ARM], *counts, *lifts, chances[0]))
    return sorted(found, key=lambda each: -each.share)


def gain_so_far(state: State) -> Gain:
    """All of the gain but its history and its champions, which are stored apart."""
    host = host_of(state)
    if host is None:
        return Gain()
    proofs, metric = host.memory.proofs, host.settings.metrics[""]
    served, holdout, earlier = proofs.served, proofs.holdout, proofs.outcomes.get(0)
    gain = Gain(
        visitors=served.visitors,
        conversions=served.outcomes,
        holdout_visitors=holdout.visitors,
        holdout_conversions=holdout.outcomes,
        outcomes=earlier.within(metric.caps(earlier, WILD)) if earlier else None,
        traffic=tuple(standings(state)),
        test=_open_test(host),
    )
    if (found := lift_over_holdout(served, holdout)) is None:
        return gain
    (lift, low, high), without = found, holdout.weighted
    return replace(
        gain,
        lift=lift,
        lift_low=low,
        lift_high=high,
        extra_conversions=lift * without,
        extra_conversions_low=served.outcomes * low / (1 + low) if low > -1 else -without,
        extra_conversions_high=served.outcomes * high / (1 + high) if high > -1 else -without,
    )


def _open_test(host: Host) -> Proof | None:
    line, proofs = host.memory.line, host.memory.proofs
    if line.test is None or line.test.arm not in host.tallies or host.settings.pinned:
        return None
    number, arm, alpha = line.test
    contest = proofs.contest if proofs.test == number else Contest()
    so_far = Finding(host.progress.resolved, 0, arm, line.champion, number, contest, alpha)
    return so_far.proof(host.settings, host.id_at(arm), host.id_at(line.champion))
