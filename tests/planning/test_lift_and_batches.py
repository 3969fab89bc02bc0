"""Forecasts with a shared control, delays, or candidates that come once."""

import re
from statistics import median

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from allocator import stats
from allocator.engine.meter import Meter
from allocator.engine.search.pacing import supply_of
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.planning.delays import Delays
from allocator.planning.lengths import Lengths
from allocator.planning.plans import plan
from allocator.planning.questions import Questions
from allocator.simulation.batches import estimate_batches, run_batch
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import from_prior

ANSWERS = {
    "typical_rate": 0.3,
    "spread": 0.3,
    "lift": 0.1,
    "visitors_per_week": 5040,
    "candidates_per_week": 100,
    "outcome_window": "4d",
    "delay": "20m",
    "delay_p90": "4h",
}
# The same delays, counted in visitors.
DELAYS = {"in_flight": 10, "delay_spread": 12, "conversions_only": True}
ONCE = {"candidates_per_week": None, "candidates_once": 6}


def program(search=None, **answers):
    document = Questions.parse(ANSWERS | answers).program().to_dict()
    return Program.parse(document | {"search": document["search"] | (search or {})})


def test_the_engine_delivers_the_forecast_for_a_shared_control():
    settings, weeks, warm_up = program(), 24, 6
    found, backend = plan(settings), MemoryBackend(settings, 0)
    site = Site(settings, from_prior(settings.search, 0), Traffic(5040, 100, **DELAYS), backend, 0)
    expected, days = 0.0, []
    while site.history.arrived < (warm_up + weeks) * 5040:
        before, discoveries = site.history.decided, site.step()
        if site.history.arrived > warm_up * 5040:
            chance = backend.policies[-1].solution.performance.discovery_probability
            expected += chance * (site.history.decided - before)
            days += [each.days for each in discoveries]

    assert found.forecast.discoveries_per_quarter == pytest.approx(13 * expected / weeks, rel=0.15)
    assert found.forecast.days_to_discovery == pytest.approx(median(days), rel=0.3)
    assert found.running == pytest.approx(backend.policies[-1].conditions.places, rel=0.45)


@pytest.mark.parametrize(("places", "share"), [(1, 1 / 2), (16, 4 / 20), (100, 10 / 110)])
def test_a_stated_number_of_places_sets_the_controls_share(places, share):
    found = plan(program(max_running=places))
    assert (found.running, found.control_share) == (places, pytest.approx(share))
    parts = found.visitors_per_discovery + found.candidate_cost * found.candidates_per_discovery
    assert found.expected_cost == pytest.approx(parts)


@pytest.mark.parametrize("search", [{"horizon": 12}, {"fixed_sample": {"size": 200}}])
def test_the_control_is_the_one_that_the_engine_takes(search):
    settings = program(search, max_running=64)
    ratio = MemoryBackend(settings, 0).policies[-1].conditions.control_ratio
    assert ratio < 8
    assert plan(settings).control_share == pytest.approx(ratio / (ratio + 64))


def test_slow_conversions_cost_discoveries():
    slow, fast = (
        plan(program(max_running=8, **delays)).forecast.discoveries_per_quarter
        for delays in ({"delay": "1d", "delay_p90": "3d"}, {})
    )
    assert slow < 0.8 * fast


def test_delays_are_log_normal():
    reference = lognorm(np.log(80) / norm.ppf(0.9), scale=3)
    for window in (1, 240, 1440):
        assert Delays(3, 240).share_within(window) == pytest.approx(reference.cdf(window))
    # Conversions that all take equally long cannot overtake each other.
    assert Delays(5, 5).wait(24) == pytest.approx(5, rel=0.02)


def test_the_advised_window_does_what_a_new_plan_finds():
    now = plan(program()).forecast
    days, sooner, lost = map(
        int, re.search(r"a (\d+)-day window .* (\d+)% sooner.* (\d+)% of", now.advice).groups()
    )
    reference = lognorm(np.log(12) / norm.ppf(0.9), scale=1 / 3)
    kept = reference.cdf(24 * days) / reference.cdf(96)
    then = plan(program(outcome_window=f"{days}d", typical_rate=0.3 * kept)).forecast
    assert "90% of conversions come within 4 hours" in now.advice
    assert lost == round(100 * (1 - kept))
    assert then.days_to_discovery / now.days_to_discovery == pytest.approx(1 - sooner / 100, 0.05)
    assert then.discoveries_per_quarter > 0.96 * now.discoveries_per_quarter


@pytest.mark.parametrize(
    "delays", [{"delay": None, "delay_p90": None}, {"delay": "2d", "delay_p90": "4d"}]
)
def test_no_window_is_advised_if_delays_are_unknown_or_need_all_of_it(delays):
    found = plan(program(**delays))
    assert "90% of conversions" not in found.forecast.advice
    assert ("No delays are stated" in found.assumptions) == (delays["delay"] is None)


def test_a_fall_is_planned_as_a_fall():
    settings = program(lower_is_better=True)
    assert settings.search.goal == settings.search.target.phrase(True)
    assert settings.search.problem.below
    assert plan(settings).false_discovery_proportion <= 0.05


def test_lengths_are_those_of_simulated_candidates():
    problem, rng = stats.Problem(stats.Beta(12, 28), 0.35), np.random.default_rng(0)
    thresholds = stats.solve(problem, horizon=400, candidate_cost=100).thresholds
    totals = (rng.random((20_000, 400)) < rng.beta(12, 28, (20_000, 1))).cumsum(axis=1)
    accepted = totals >= thresholds.accept_at
    ends = (accepted | (totals < thresholds.reject_below)).argmax(axis=1)
    won, lengths = accepted[np.arange(20_000), ends], (ends + 1) / np.mean(ends + 1)
    found, shares = Lengths(problem, thresholds), np.array([0.25, 0.5, 0.75])
    assert found.of_discoveries(shares) == pytest.approx(np.quantile(lengths[won], shares), 0.06)
    assert found.of_rejections(shares) == pytest.approx(np.quantile(lengths[~won], shares), 0.1)


def test_a_batch_of_fixed_tests_ends_when_all_have_their_visitors():
    rate = {"lift": None, "above": 0.35, "spread": 0.08, "outcome_window": "1h"}
    found = plan(program({"fixed_sample": {"size": 840}}, **ONCE | rate))
    batch, winners = found.forecast.batch, stats.Beta.from_mean_sd(0.3, 0.08).sf(0.35)
    assert batch.days_to_first_discovery == pytest.approx(7 + 1 / 24, rel=0.01)
    assert batch.winner_chance == pytest.approx(1 - (1 - winners) ** 6)
    assert batch.discoveries == pytest.approx(6 / found.candidates_per_discovery)


def test_the_engine_delivers_the_forecast_for_a_batch():
    settings = program({"horizon": 1000}, **ONCE)
    traffic, batch = Traffic(5040, candidates_once=6, **DELAYS), plan(settings).forecast.batch
    runs = [run_batch(settings, from_prior(settings.search, i), traffic, i, 1e6) for i in range(40)]
    seen = estimate_batches(runs)
    assert batch.winner_chance == pytest.approx(seen.winner_chance, abs=3 * seen.winner_chance_se)
    error = 3 * seen.discovery_chance_se
    assert batch.discovery_chance == pytest.approx(seen.discovery_chance, abs=error)
    assert batch.days_to_first_discovery == pytest.approx(seen.days_to_first_discovery, rel=0.2)


def test_a_batch_far_larger_than_the_places_is_like_a_full_queue():
    batch = plan(program(**ONCE | {"candidates_once": 100_000})).forecast
    weekly = plan(program(candidates_per_week=100_000)).forecast
    assert batch.discoveries_per_quarter == pytest.approx(weekly.discoveries_per_quarter, rel=0.05)


@pytest.mark.parametrize(("visitors", "weeks"), [(1e6, 2), (10, 13), (100, 4.8)])
def test_a_batch_is_paced_to_give_each_candidate_a_fair_test(visitors, weeks):
    # The prior holds as much as 40 visitors, so six candidates need 480.
    search = {"prior": {"rate": {"typical": 0.5, "spread": (0.25 / 40) ** 0.5}}}
    supply = {"candidates_once": 6, "visitors_per_week": visitors}
    settings = Program.parse({"search": search | {"target": {"above": 0.6}, "supply": supply}})
    assert supply_of(settings, Meter(0, 0)).candidates_per_week == pytest.approx(6 / weeks)


@pytest.mark.parametrize(
    ("answers", "field", "message"),
    [
        ({"candidates_once": 5}, "candidates_per_week", "either"),
        (ONCE | {"candidates_once": 0}, "search.supply.candidates_once", "greater than"),
        ({"delay": None}, "search.supply.delay_p90", "needs a median"),
        ({"delay_p90": "1m"}, "search.supply.delay_p90", "shorter"),
        ({"delay": "0s"}, "search.supply.delay", "above 0"),
        ({"delay": "30d", "delay_p90": "40d"}, "search.supply.delay", "lengthen the window"),
        ({"spread": None, "lift": None, "above": 0.4}, "spread", "only a search for a lift"),
        ({"typical_rate": None, "observation_sd": 3}, "typical_rate", "state the typical rate"),
        ({"spread": None, "typical_lift": 0.1}, "spread", "needs a spread"),
        ({"lower_is_better": True, "lift": 5}, "lift", "nothing can fall"),
        ({"lower_is_better": True, "lift": None, "above": 0.4}, "lower_is_better", "below"),
    ],
)
def test_impossible_answers_say_what_to_change(answers, field, message):
    with pytest.raises(InvalidInput, match=message) as refusal:
        plan(program(**answers))
    assert refusal.value.field == field
