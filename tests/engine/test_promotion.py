"""The allowance for a promoted control, against exact evaluations of the later thresholds."""

import numpy as np

from allocator import stats
from allocator.engine.decisions import Cause, Decision, Verdict
from allocator.engine.kind import Promoted
from allocator.engine.search import promotion, solving
from allocator.engine.settings import Program
from allocator.engine.state import State
from allocator.planning.plans import first_policy

SEARCH = {
    "prior": {"lift": {"spread": 0.15}},
    "target": {"lift": 0.05},
    "horizon": 4000,
    "candidate_cost": 100,
    "max_running": 1,
}
CHAMPION = 1.3


def test_after_a_promotion_of_thirty_percent_at_most_alpha_of_discoveries_are_false():
    program = Program.parse({"search": SEARCH})
    search, policy, rng = program.search, first_policy(program), np.random.default_rng(0)
    first, shares = policy.solution.thresholds, search.problem.prior.sample(rng, 1000)
    ratios = shares / (1 - shares) / CHAMPION

    def false_share(thresholds):
        found = stats.evaluate(search.problem, thresholds, ratios / (1 + ratios))
        return found.false_discovery_proportion

    later = []
    while len(later) < 15:
        totals = np.cumsum(rng.random(first.horizon) < CHAMPION / (1 + CHAMPION))
        end = np.argmax((totals >= first.accept_at) | (totals < first.reject_below))
        if totals[end] >= first.accept_at[end]:
            posterior = policy.posterior(int(end) + 1, float(totals[end]))
            found = Decision("a", Verdict.DISCOVERED, Cause.THRESHOLD, posterior=posterior)
            gain = promotion.control_gain(search, Promoted(found, policy))
            _, solution = solving.solve(State.new(program, b"", 0), search, gain)
            later.append(false_share(solution.thresholds))
    assert false_share(first) > 0.2
    assert 0.02 < np.mean(later) <= 0.05
