"""One period's choices: which candidates to take and to rest, whom to test, and everyone's share.

Shares come from Thompson sampling, changed in two ways that suit many ideas and a finite horizon.
Each arm is credited with part of its *worth*, which is its estimate plus the value of learning more
about it. And its doubt is narrowed, so that traffic settles a few arms before it moves to others.

A new candidate is worth what the prior says, as in Schmit, Shah and Johari, Optimal Testing in the
Experiment-rich Regime. One is taken only while that beats the best estimate, and all but a few of
the arms that are held. So the length of the queue does not change how much is explored.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from allocator.stats.autopilot.beliefs import (
    Beliefs,
    allow_for_outlier,
    chances_of_best,
    fit_prior,
    log_likelihood,
)
from allocator.stats.priors import Floats

MOST_TAKING = 64
"""The most arms that take visitors at once."""

# This many arms are kept at a new candidate's worth or above, so that visitors are not wasted on
# one or two while their conversions are on the way.
_EXPLORED_AT_ONCE = 16
_OPTIMISM = 0.5
_DOUBT = 0.6
_HOPELESS_SDS = 2
_LEAD_TO_CHALLENGE = 1.645
# The least shares. A test can learn no faster than the smaller of its two arms converts.
_CHAMPIONS_SHARE = 0.02
_CHAMPIONS_SHARE_IN_TEST = 0.085
_CHALLENGERS_SHARE = 0.25
_LEAST_SHARE = 2e-4


class Steering(NamedTuple):
    """Each array has the arms that were held, and then the candidates to take."""

    prior: tuple[float, float]
    beliefs: Beliefs
    taken: int
    wants_more: bool
    """Whether it would have taken more candidates, had there been any."""
    resting: NDArray[np.bool_]
    """The arms that should take no visitors, and be retired unless late conversions revive them."""
    chances: Floats
    """Each arm's chance of being the best."""
    drawn: Floats
    """Each arm's share, before `shares` has applied any floor or limit."""

    def challenger(self, champion: int, current: int | None, barred: Collection[int]) -> int | None:
        """The arm to test against the champion, given the one that is being tested now."""
        chances, leads = self.chances.copy(), self.beliefs.lead_over(champion)
        chances[[*barred]] = -1
        leader = int(chances.argmax())
        if current is not None and leads[current] > 0:
            # A change of challenger throws its evidence away, so it takes a clear reason.
            others = np.delete(self.beliefs.lead_over(current), [*barred])
            if others.max() < _LEAD_TO_CHALLENGE:
                return current
        return leader if leads[leader] > _LEAD_TO_CHALLENGE else None

    def shares(
        self,
        champion: int,
        challenger: int | None,
        proven: Collection[int] = (),
        most_unproven: float = 1.0,
        *,
        guarded: bool = False,
    ) -> Floats:
        """Each arm's share. `guarded` says that guardrails compare every arm with the champion."""
        shares = np.where(self.resting, 0, np.maximum(self.drawn, _LEAST_SHARE))
        floors = np.zeros(len(shares))
        floors[champion] = _CHAMPIONS_SHARE_IN_TEST if guarded else _CHAMPIONS_SHARE
        if challenger is not None:
            floors[[champion, challenger]] = _CHAMPIONS_SHARE_IN_TEST, _CHALLENGERS_SHARE
        above = np.maximum(shares - floors, 0)
        shares = floors + above * (1 - floors.sum()) / above.sum()
        safe = sorted({0, champion, *proven})
        if (unproven := 1 - shares[safe].sum()) > most_unproven + 1e-12:
            merits, variances = self.beliefs.merits[safe], self.beliefs.variances[safe]
            rest = chances_of_best(merits, np.sqrt(variances)) * (unproven - most_unproven)
            rest += shares[safe]
            shares *= most_unproven / unproven
            shares[safe] = rest
        return np.asarray(shares)


def worth(beliefs: Beliefs, horizon: float) -> Floats:
    """Each arm's merit, plus what can be gained by learning more over this many conversions.

    This is the approximate Gittins index of Lattimore, Regret Analysis of the Finite-Horizon
    Gittins Index Strategy for Multi-Armed Bandits.
    """
    reach = np.maximum(horizon * beliefs.variances, 3)
    room = np.maximum(reach / (4 * np.log(reach) ** 1.5), 1)
    return beliefs.merits + np.sqrt(2 * beliefs.variances * np.log(room))


def steer(
    conversions: Floats,
    exposures: Floats,
    retired: Floats,
    *,
    horizon: float,
    queued: int,
    kept: Collection[int],
    sign: int = 1,
    tried: int = 0,
) -> Steering:
    """Choose for the next period. Arm 0 is the first default.

    `retired` is the `log_likelihood` of the candidates that are no longer held, `horizon` counts
    the conversions still to come, and the arms in `kept` never rest. `tried` counts the candidates
    that it has ever taken.
    """
    held = len(conversions)
    prior = fit_prior(retired + log_likelihood(conversions[1:], exposures[1:]))
    if held > 1:
        best = Beliefs.of(conversions, exposures, prior, sign).merits[1:].max()
        prior = allow_for_outlier(prior, best, max(tried, held - 1), sign)
    untried = np.zeros(_EXPLORED_AT_ONCE)
    beliefs = Beliefs.of(
        np.append(conversions, untried), np.append(exposures, untried), prior, sign
    )
    worths, best = worth(beliefs, horizon), beliefs.merits[:held].max()
    as_good = int((worths[:held] >= worths[-1] - 1e-9).sum())
    wanted = max(_EXPLORED_AT_ONCE - as_good, 0) if worths[-1] > best else 0
    # However dim the prior, an idle program tries something: it may be the prior that is wrong.
    wanted = max(wanted, int(held == 1))
    taken = min(wanted, queued)

    beliefs = Beliefs(*(each[: held + taken] for each in beliefs))
    worths, sds = worths[: held + taken], np.sqrt(beliefs.variances)
    hopes = np.maximum(beliefs.merits + _HOPELESS_SDS * sds, worths)
    ranks = worths.copy()
    for arms in ([0, *kept], slice(held, None)):
        hopes[arms] = ranks[arms] = np.inf
    resting = hopes < best
    resting[np.argsort(np.where(resting, np.inf, -ranks), kind="stable")[MOST_TAKING:]] = True

    chances, drawn, taking = np.zeros(len(sds)), np.zeros(len(sds)), ~resting
    credited = beliefs.merits + _OPTIMISM * (worths - beliefs.merits)
    chances[taking] = chances_of_best(beliefs.merits[taking], sds[taking])
    drawn[taking] = chances_of_best(credited[taking], _DOUBT * sds[taking])
    return Steering(prior, beliefs, taken, wanted > queued, resting, chances, drawn)
