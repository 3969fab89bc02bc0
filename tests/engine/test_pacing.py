import pytest

from allocator.engine.meter import HOUR_MS, WEEK_MS, Meter
from allocator.engine.search import pacing
from allocator.engine.search.policy import Conditions, SolvedPolicy
from allocator.engine.settings import Program
from allocator.errors import InvalidInput

RATE = {
    "prior": {"rate": {"typical": 0.3, "spread": 0.04}},
    "target": {"above": 0.33},
    "horizon": 2000,
}
SUPPLY = {"supply": {"candidates_per_week": 10, "visitors_per_week": 2000}}


def program_of(search, **settings):
    return Program.parse({"search": search} | settings)


def solved(search, conditions):
    search = program_of(search).search
    return SolvedPolicy(1, search, conditions, pacing.solve(search, conditions))


def flow(meter, weeks, visitors_per_week, candidates_per_week):
    for _ in range(weeks * 168):
        meter.fade(meter.faded_ms + HOUR_MS)
        meter.visitors += visitors_per_week / 168
        meter.candidates += candidates_per_week / 168
    supply = meter.supply()
    return supply.visitors_per_week, supply.candidates_per_week


def test_the_meter_settles_and_follows_a_change():
    meter = Meter(0, 0)
    assert meter.supply() is None
    assert flow(meter, 1, 50_000, 20)[0] == pytest.approx(50_000, rel=0.01)
    assert flow(meter, 11, 50_000, 20) == pytest.approx((50_000, 20), rel=0.01)
    assert flow(meter, 26, 10_000, 60) == pytest.approx((10_000, 60), rel=0.01)


def test_weekly_bursts_of_candidates_are_measured_fairly_from_the_start():
    meter, seen = Meter(0, 0), []
    for hour in range(3 * 168):
        meter.candidates += 20 * (hour % 168 == 0)
        seen.append(flow_for_an_hour(meter))
    assert sum(seen[168:]) / len(seen[168:]) == pytest.approx(20, rel=0.05)


def flow_for_an_hour(meter):
    meter.fade(meter.faded_ms + HOUR_MS)
    meter.visitors += 100
    return meter.supply().candidates_per_week


def test_a_first_burst_of_candidates_is_a_weeks_worth():
    meter = Meter(0, 0, candidates=20)
    meter.fade(2 * HOUR_MS)
    meter.visitors += 1000
    assert meter.supply().candidates_per_week == pytest.approx(20, rel=0.01)


def test_a_long_silence_leaves_the_supply_unknown():
    meter = Meter(0, 0, visitors=1e6, candidates=20)
    meter.fade(10_000 * WEEK_MS)
    assert pacing.measure(program_of(RATE), meter, 0) == Conditions()


def test_only_the_traffic_share_is_available():
    program = program_of(RATE | SUPPLY, traffic_share=0.25)
    assert pacing.measure(program, Meter(0, 0), 0).available == 50


def test_a_long_queue_gets_fewer_visitors_each_and_a_short_one_more():
    meter = Meter(0, 0, rejections=100)
    short, usual, long = (
        pacing.measure(program_of(RATE | SUPPLY), meter, queued).available
        for queued in (0, 20, 200)
    )
    assert short > usual == 200 > long


def test_a_lift_counts_traffic_in_conversions_at_the_measured_rate():
    lift = {"prior": {"lift": {"spread": 0.2}}, "target": {"lift": 0}} | SUPPLY
    assert pacing.measure(program_of(lift), Meter(0, 0), 0) == Conditions()
    stated = program_of(lift | {"baseline": 0.1})
    assert pacing.measure(stated, Meter(0, 0), 0).available == pytest.approx(20)
    meter = Meter(0, 0, resolved_visitors=10_000, observations=500)
    assert pacing.measure(stated, meter, 0).available == pytest.approx(10)


def test_the_thresholds_use_the_traffic_that_is_not_stranded():
    solution = solved(RATE, Conditions(stranded=50, available=250)).solution
    assert solution.performance.observations_per_candidate == pytest.approx(200, rel=0.05)


def test_with_ample_candidates_one_costs_the_visitors_that_it_strands():
    assert solved(RATE, Conditions(stranded=40, available=1)).solution.candidate_cost == 40


@pytest.mark.parametrize(
    ("now", "stale"),
    [
        (Conditions(5, 200), False),
        (Conditions(10, 220), False),
        (Conditions(5, 160), False),
        (Conditions(5, 140), False),
        (Conditions(5, 260), True),
        (Conditions(5, 100), True),
        (Conditions(5000, 200), True),
        (Conditions(5, None), True),
    ],
)
def test_only_a_large_change_is_worth_a_solve(now, stale):
    assert pacing.is_stale(solved(RATE, Conditions(5, 200)), now) is stale


@pytest.mark.parametrize(
    "conditions",
    [Conditions(), Conditions(500), Conditions(0, 0.01), Conditions(900, 10), Conditions(3, 1e9)],
)
def test_fresh_thresholds_are_never_stale(conditions):
    assert not pacing.is_stale(solved(RATE, conditions), conditions)


def test_a_stated_cost_is_used_exactly_whatever_the_conditions():
    policy = solved(RATE | {"candidate_cost": 0}, Conditions(500, 1000))
    assert policy.solution.candidate_cost == 0
    assert not pacing.is_stale(policy, Conditions())


def test_a_prior_on_rates_under_a_lift_target_is_explained():
    program = program_of({"prior": {"beta": {"a": 57, "b": 168}}, "target": {"lift": 0.05}})
    with pytest.raises(InvalidInput, match=r"0\.5 is no lift.*use prior\.lift"):
        pacing.solve(program.search, pacing.measure(program, Meter(0, 0), 0))
