from dataclasses import fields

import numpy as np
import pytest

from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.planning.batch import BatchForecast
from allocator.planning.forecast import Bottleneck, TradeOff, in_words
from allocator.planning.plans import Forecast, Plan, plan
from allocator.planning.questions import Questions
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import from_prior
from allocator.v1 import plan_pb2

ANSWERS = {
    "typical_rate": 0.25,
    "spread": 0.06,
    "above": 0.3,
    "visitors_per_week": 8000,
    "candidates_per_week": 20,
    "outcome_window": "12h",
}
LIFT = {"above": None, "lift": 0.1, "spread": 0.3}
PAPER = {
    "prior": {"beta": {"a": 56.871122947050054, "b": 167.9297991125401}},
    "target": {"above": 0.27},
    "horizon": 5000,
}


def program(search=None, **answers):
    document = Questions.parse(ANSWERS | answers).program().to_dict()
    return Program.parse(document | {"search": document["search"] | (search or {})})


def quarterly(search=None, **answers):
    return plan(program(search, **answers)).forecast.discoveries_per_quarter


@pytest.mark.parametrize("kind", [Plan, Forecast, TradeOff, BatchForecast])
def test_fields_are_those_of_the_api(kind):
    message = getattr(plan_pb2, kind.__name__).DESCRIPTOR
    assert {each.name for each in fields(kind)} == set(message.fields_by_name)


@pytest.mark.parametrize(("cost", "expected"), [(0, 1446.0932), (100, 3089.2183)])
def test_the_papers_case_costs_the_reference_value(cost, expected):
    found = plan(Program.parse({"search": PAPER | {"candidate_cost": cost}}))
    assert found.expected_cost == pytest.approx(expected, rel=1e-6)
    parts = found.visitors_per_discovery + cost * found.candidates_per_discovery
    assert parts == pytest.approx(expected, rel=1e-6)
    assert found.forecast is None


@pytest.mark.parametrize(
    ("answers", "weeks", "bottleneck"),
    [
        ({"visitors_per_week": 5000, "outcome_window": "2d"}, 20, Bottleneck.IDEAS),
        ({"candidates_per_week": 300, "max_running": 64}, 6, Bottleneck.TRAFFIC),
        ({"visitors_per_week": 1500, "outcome_window": "14d"}, 40, Bottleneck.WAITING),
    ],
)
def test_the_engine_delivers_the_forecast(answers, weeks, bottleneck):
    slow = {"outcome_window": "1d", "max_running": 16}
    settings = program(**slow | answers)
    supply, forecast = settings.search.supply, plan(settings).forecast
    traffic = Traffic(supply.visitors_per_week, supply.candidates_per_week, conversions_only=True)
    backend = MemoryBackend(settings, 0)
    site = Site(settings, from_prior(settings.search, 0), traffic, backend, 0)
    # Each decided candidate's exact chance of discovery is far less noisy than its verdict.
    expected, running = 0.0, []
    while site.history.arrived < weeks * supply.visitors_per_week:
        before = site.history.decided
        site.step()
        chance = backend.policies[-1].solution.performance.discovery_probability
        expected += chance * (site.history.decided - before)
        running.append(len(backend.state.runs))

    assert forecast.bottleneck is bottleneck
    assert forecast.discoveries_per_quarter == pytest.approx(13 * expected / weeks, rel=0.15)
    days = 7 * weeks * np.mean(running) / site.history.decided
    assert forecast.days_per_candidate == pytest.approx(days, rel=0.3)


@pytest.mark.parametrize(
    ("answers", "change", "phrase"),
    [
        ({}, {"candidates_per_week": 40}, "twice the candidates"),
        ({"candidates_per_week": 200}, {"visitors_per_week": 16_000}, "twice the traffic"),
        (
            {"outcome_window": "28d", "max_running": 32},
            {"outcome_window": "14d"},
            "half the outcome window",
        ),
    ],
)
def test_the_advised_gain_is_what_a_new_plan_finds(answers, change, phrase):
    forecast = plan(program(**answers)).forecast
    advised = int(forecast.advice.lower().split(f"{phrase} would bring ")[1].split("%")[0])
    gain = quarterly(**answers | change) / forecast.discoveries_per_quarter
    assert 1 + advised / 100 == pytest.approx(gain, rel=0.04)


def test_a_long_wait_is_met_with_more_places():
    answers = {"outcome_window": "14d", "candidates_per_week": 200}
    bounded, free = plan(program(**answers, max_running=32)), plan(program(**answers))
    advised = int(bounded.forecast.advice.split("unset would add ")[1].split("%")[0])
    gain = free.forecast.discoveries_per_quarter / bounded.forecast.discoveries_per_quarter
    assert free.running > 4 * bounded.running
    assert gain > 1.5
    assert 1 + advised / 100 == pytest.approx(gain, rel=0.04)


def test_slow_candidates_are_met_with_fewer_places():
    answers = {"visitors_per_week": 2000, "candidates_per_week": 4}
    forecast = plan(program(**answers)).forecast
    places = int(forecast.advice.split("max_running to ")[1].split()[0])
    lean = plan(program(**answers, max_running=places)).forecast
    assert lean.days_per_candidate < forecast.days_per_candidate / 2
    assert lean.discoveries_per_quarter > 0.95 * forecast.discoveries_per_quarter


def test_each_trade_off_is_the_plan_at_that_cost_and_pacing_takes_the_best():
    found = plan(program())
    points = found.forecast.trade_offs
    assert [p.candidate_cost for p in points] == sorted(p.candidate_cost for p in points)
    best = max(point.discoveries_per_quarter for point in points)
    assert found.forecast.discoveries_per_quarter == pytest.approx(best, rel=0.01)
    for point in points[1::3]:
        stated = {"candidate_cost": point.candidate_cost, "horizon": found.horizon}
        assert quarterly(stated) == pytest.approx(point.discoveries_per_quarter, rel=1e-3)


@pytest.mark.parametrize("search", [{"candidate_cost": 0}, {"fixed_sample": {"size": 2000}}])
def test_wasteful_settings_are_pointed_out(search):
    forecast = plan(program(search)).forecast
    assert "optimal policy with candidate_cost unset" in forecast.advice
    assert forecast.discoveries_per_quarter < quarterly() / 2


def test_fixed_tests_finish_at_the_pace_of_the_traffic():
    found = plan(program({"fixed_sample": {"size": 2000}}, outcome_window="1s"))
    assert found.forecast.bottleneck is Bottleneck.TRAFFIC
    tests_per_quarter = found.forecast.discoveries_per_quarter * found.candidates_per_discovery
    assert tests_per_quarter == pytest.approx(13 * 8000 / 2000)


def test_a_traffic_share_is_less_traffic():
    halved = Program.parse(program().to_dict() | {"traffic_share": 0.5})
    assert plan(halved) == plan(program(visitors_per_week=4000))


def test_a_target_below_mirrors_one_above():
    mirrored = quarterly(typical_rate=0.75, above=None, below=0.7)
    assert mirrored == pytest.approx(quarterly(), rel=1e-6)


@pytest.mark.parametrize(
    "answers",
    [
        LIFT,
        LIFT | {"typical_rate": 50, "observation_sd": 100},
        {"typical_rate": -5, "spread": 1, "above": -4, "observation_sd": 8},
    ],
)
def test_every_kind_of_metric_is_paced_in_visitors(answers):
    found = plan(program(**answers))
    assert found.unit == "visitors"
    assert found.visitors_per_candidate == pytest.approx(8000 / 20, rel=0.04)


def test_a_lift_without_a_baseline_is_counted_in_conversions():
    found = plan(program({"baseline": None}, **LIFT))
    assert found.unit == "conversions"
    assert "4% of visitors convert" in found.assumptions
    stated = plan(program(**LIFT, typical_rate=0.04))
    assert found.visitors_per_discovery == pytest.approx(0.04 * stated.visitors_per_discovery)
    assert found.forecast.days_to_discovery == pytest.approx(stated.forecast.days_to_discovery)


@pytest.mark.parametrize(
    ("answers", "field", "message"),
    [
        ({"typical_rate": 3}, "typical_rate", "write it as in 3%"),
        ({"above": 30}, "above", "write it as in 3%"),
        ({"spread": 0.5}, "spread", "state the spread as a rate"),
        ({"above": 0.9}, "above", "next to no candidate"),
        ({"above": 0.1}, "above", "nearly every candidate"),
        ({"above": None, "below": 0.5}, "below", "nearly every candidate"),
        (LIFT | {"lift": -0.6}, "lift", "nearly every candidate"),
        ({"lift": 0.1}, "", "one target"),
        ({"typical_lift": 0.1}, "typical_lift", "needs a lift"),
        (LIFT | {"typical_rate": 0, "observation_sd": 1}, "typical_rate", "above 0"),
        ({"visitors_per_week": 0}, "visitors_per_week", "greater than 0"),
        ({"spread": float("nan")}, "spread", "finite"),
        ({"outcome_window": "100d"}, "outcome_window", "90 days"),
    ],
)
def test_impossible_answers_say_what_to_change(answers, field, message):
    with pytest.raises(InvalidInput, match=message) as refusal:
        program(**answers)
    assert refusal.value.field == field


@pytest.mark.parametrize(
    ("days", "words"),
    [(0.5, "12 hours"), (11.24, "11.2 days"), (45, "45 days"), (1 / 480, "3 minutes")],
)
def test_durations_are_put_in_a_handy_unit(days, words):
    assert in_words(days) == words
