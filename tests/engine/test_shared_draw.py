"""The draw of an arm under a shared control, against the weights that it is meant to have."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats as tests

from allocator.engine.assignments import visitor_key
from allocator.engine.search import layout
from allocator.engine.search.member import Member
from allocator.engine.search.shared import SharedRun
from allocator.engine.settings import Program
from allocator.planning.plans import first_policy

SEARCH = {"prior": {"lift": {"spread": 1}}, "target": {"lift": 0}, "horizon": 50}
RATIOS = {2: 1, 3: 2, 4: 8}
VISITORS = [visitor_key(b"salt", str(index)) for index in range(60_000)]


@pytest.fixture
def host():
    policy, run = first_policy(Program.parse({"search": SEARCH})), SharedRun(1, 1000, "null")
    for number, ratio in RATIOS.items():
        own = replace(policy, conditions=replace(policy.conditions, control_ratio=ratio))
        run.adopt(member := Member(number, 1000, "null", str(number), "null", own))
        member.switch()
    run.seat()
    return run


def test_each_candidate_has_one_visitor_for_its_ratio_of_the_controls(host):
    arms = Counter(max(each.arm, 0) for each in host.enrol_all(VISITORS, 0))
    weights = np.array([1, *(1 / ratio for ratio in RATIOS.values())])
    expected = len(VISITORS) * weights / weights.sum()
    assert tests.chisquare([arms[arm] for arm in (0, *RATIOS)], expected).pvalue > 0.001


def test_a_visitor_who_is_enrolled_again_gets_an_independent_draw(host):
    first, again = ([each.arm for each in host.enrol_all(VISITORS, 0)] for _ in range(2))
    table = tests.contingency.crosstab(first, again).count
    assert tests.chi2_contingency(table).pvalue > 0.001


@pytest.mark.parametrize(
    ("shared", "in_flight", "places"), [(True, 2400, 128), (False, 0, 32), (False, 20_000, 256)]
)
def test_the_places_are_the_fewest_within_a_tenth_of_the_best(shared, in_flight, places):
    """A candidate is observed for 460 visitors, and is worth 100 more."""

    def visitors(running):
        overhead = (1 + running**-0.5) ** 2 / (1 + places**-0.5) ** 2 if shared else 1
        return 460 * overhead + 100 + in_flight / running

    assert layout.best_places(560, shared, 460, 100, in_flight) == places
    assert visitors(560) > 0.9 * visitors(places)
    assert places == 32 or visitors(560) < 0.9 * visitors(places / 2)
