"""How an autopilot stands: what it believes of each arm, its open test, and its gain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from allocator.engine.autopilot.host import Host
from allocator.engine.autopilot.periods import FIRST_DEFAULT_ARM, HOLDOUT_ARM, WHOLE
from allocator.engine.autopilot.proofs import Finding
from allocator.engine.autopilot.results import Gain, Proof, Role, Standing
from allocator.engine.search.policy import Posterior
from allocator.engine.state import State
from allocator.stats.autopilot.beliefs import Beliefs, chances_of_best
from allocator.stats.autopilot.betting import Contest, lift_over_holdout
from allocator.stats.priors import Floats

WILD = 2
"""Unless told otherwise, outcomes are capped at this many times their 99th percentile. A proof
takes longer the higher the cap is, and a cap at the percentile itself would hide a higher price."""


def host_of(state: State) -> Host | None:
    """An autopilot's run, which starts with its first visitor."""
    return next((run for run in state.runs.values() if isinstance(run, Host)), None)


def columns(host: Host, arms: Sequence[int], *names: str) -> list[Floats]:
    """These fields of these arms' tallies."""
    return [np.array([getattr(host.tallies[arm], name) for arm in arms], float) for name in names]


def beliefs_of(host: Host, arms: Sequence[int]) -> Beliefs:
    conversions, exposures = columns(host, arms, "conversions", "exposure")
    return Beliefs.of(conversions, exposures, host.memory.prior, host.settings.signs[0])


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
    beliefs, weights = beliefs_of(host, held), memory.periods[-1].weight_of
    chances = chances_of_best(beliefs.merits, np.sqrt(beliefs.variances)).tolist()
    roles = dict.fromkeys(host.arms_in_line(), Role.FORMER_CHAMPION)
    roles |= dict.fromkeys(host.awaiting(), Role.AWAITING_APPROVAL)
    roles |= {memory.line.test.arm: Role.CHALLENGER} if memory.line.test else {}
    roles[memory.line.champion] = Role.CHAMPION
    found = []
    for index, arm in enumerate(held):
        weight = weights.get(arm, 0) - weights[HOLDOUT_ARM] * (arm == FIRST_DEFAULT_ARM)
        tally = host.tallies[arm]
        ratio = posterior_of(beliefs, index, chances[index], host.settings.signs[0])
        role = roles.get(arm, Role.TRIAL if weight or host.settings.pinned else Role.RETIRING)
        lifts = ratio.mean - 1, ratio.lower - 1, ratio.upper - 1
        counts = tally.visitors, tally.total
        found.append(
            Standing(host.id_at(arm), role, weight / WHOLE, *counts, *lifts, chances[index])
        )
    if weights[HOLDOUT_ARM]:
        counted = memory.proofs.holdout
        found.append(
            replace(
                found[0],
                role=Role.HOLDOUT,
                share=weights[HOLDOUT_ARM] / WHOLE,
                visitors=counted.visitors,
                conversions=counted.outcomes,
            )
        )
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
    if line.test is None or line.test.arm not in host.tallies:
        return None
    number, arm, alpha = line.test
    contest = proofs.contest if proofs.test == number else Contest()
    so_far = Finding(host.progress.resolved, 0, arm, line.champion, number, contest, alpha)
    return so_far.proof(host.settings, host.id_at(arm), host.id_at(line.champion))
