"""The engine on simulated sites, against answers that are computed without it."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from allocator import stats
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.simulation.estimates import estimate, evaluate_exactly
from allocator.simulation.memory_backend import MemoryBackend
from allocator.simulation.site import Site
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth, from_prior, shuffled

RATE = {"prior": {"rate": {"typical": 0.3, "spread": 0.12}}, "target": {"above": 0.35}}
LIFT = {"prior": {"lift": {"spread": 0.6}}, "target": {"lift": 0}, "baseline": 0.3}
NUMERIC = {
    "prior": {"lift": {"spread": 0.4, "observation_sd": 8}},
    "target": {"lift": 0.1},
    "baseline": 10,
}
FIXED = {"candidate_cost": 10, "horizon": 60}


def program_of(search, **settings):
    return Program.parse({"search": search} | settings)


def run(program, truths, traffic, visitors):
    program = traffic.adapt(program)
    backend = MemoryBackend(program, 0)
    site = Site(program, truths, traffic, backend, 0)
    while site.history.arrived < visitors:
        site.step()
    return site, backend


@pytest.mark.parametrize(
    ("search", "rows"),
    [
        (RATE, [Truth("", mean) for mean in (0.2, 0.33, 0.4, 0.55)]),
        (
            RATE | {"target": {"below": 0.25}},
            [Truth("", mean) for mean in (0.1, 0.2, 0.27, 0.4)],
        ),
        # Poor converters take more visitors for the same observations.
        (LIFT, [Truth("", mean, 0.3) for mean in (0.9, 0.27, 0.05)]),
        (NUMERIC, [Truth("", mean, 10) for mean in (7, 10.5, 13, 17)]),
    ],
    ids=["above", "below", "lift", "numeric lift"],
)
def test_instant_outcomes_cost_what_the_exact_evaluation_says(search, rows, monkeypatch):
    program = program_of(search | FIXED | {"max_running": 16})
    site, backend = run(program, shuffled(rows, 0), Traffic(copies=16), 60_000)
    if backend.policies[-1].conditions.learned:
        # Arms this far apart raise the pooled sd, so the engine soon has other thresholds.
        settled = replace(backend.policies[0], solution=backend.policies[-1].solution)
        monkeypatch.setattr("allocator.simulation.estimates.first_policy", lambda _: settled)
    found, exact = estimate(site), evaluate_exactly(program, rows)
    assert found.visitors_per_discovery_se < 0.08 * exact.visitors_per_discovery
    for name in (
        "visitors_per_discovery",
        "candidates_per_discovery",
        "false_discovery_proportion",
    ):
        assert abs(getattr(found, name) - getattr(exact, name)) < 3.5 * getattr(found, f"{name}_se")


def test_a_weight_counts_as_repeats_of_its_truth():
    problem = program_of(RATE).search.problem
    thresholds = stats.solve(problem, horizon=60).thresholds
    means, repeats = np.linspace(0.1, 0.6, 40), np.arange(1, 41)
    weighted = stats.evaluate(problem, thresholds, means, repeats / 7)
    each = [stats.evaluate(problem, thresholds, [mean]) for mean in means]
    for name in ("observations_per_candidate", "discovery_probability"):
        expected = np.average([getattr(one, name) for one in each], weights=repeats)
        assert getattr(weighted, name) == pytest.approx(expected)
    with pytest.raises(InvalidInput, match="positive number for each truth"):
        stats.evaluate(problem, thresholds, means, repeats - 1)


def test_the_stated_number_of_visitors_is_in_flight():
    program = program_of(RATE | {"fixed_sample": {"size": 50_000}, "max_running": 1})
    _, backend = run(program, shuffled([Truth("", 0.3)], 0), Traffic(in_flight=100), 500)
    [only] = backend.state.runs.values()
    assert only.unresolved == pytest.approx(100, abs=5)


def test_running_many_at_once_recovers_most_of_what_a_delay_costs():
    def cost(**settings):
        program = program_of(RATE | {"horizon": 200} | settings)
        site, _ = run(program, from_prior(program.search, 0), Traffic(in_flight=200), 30_000)
        return estimate(site).visitors_per_discovery

    problem = program_of(RATE).search.problem
    instant = stats.solve(problem, horizon=200, candidate_cost=0).expected_cost
    assert cost(max_running=1, candidate_cost=0) > 20 * instant
    assert cost(max_running=32) < 2 * instant


def test_no_candidate_gets_more_visitors_than_its_horizon():
    program = program_of(RATE | FIXED | {"max_running": 2})
    site, _ = run(program, shuffled([Truth("", 0.9)], 0), Traffic(in_flight=400), 3000)
    assert max(each.ruling.visitors for each in site.history.discoveries) == FIXED["horizon"]
    assert site.history.idle > 1500


@pytest.mark.parametrize(("own", "control"), [(0, 500), (500, 0)])
def test_an_arm_that_converts_sooner_gains_nothing(own, control):
    program = program_of(
        LIFT | {"candidate_cost": 10, "horizon": 30, "alpha": 0.15, "max_running": 4}
    )
    traffic = Traffic(in_flight=own, control_in_flight=control, conversions_only=True)
    site, backend = run(program, shuffled([Truth("", 0.5, 0.5)], 0), traffic, 100_000)
    # Each conversion is the candidate's by the same chance, whenever it is reported.
    [policy] = backend.policies
    problem, share = policy.observer.problem, 1 / (1 + policy.conditions.control_ratio)
    chance = stats.evaluate(problem, policy.solution.thresholds, [share]).discovery_probability
    expected = chance * site.history.decided
    assert expected > 60
    # Candidates that share a control err together, which widens the spread.
    assert abs(len(site.history.discoveries) - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize(
    ("lift", "absolute"),
    [
        (
            LIFT | {"prior": {"lift": {"spread": 0.4}}, "max_running": 9},
            RATE | {"target": {"above": 0.3}, "max_running": 32},
        ),
        (
            NUMERIC,
            {
                "prior": {"normal": {"mean": 10, "sd": 4, "observation_sd": 8}},
                "target": {"above": 11},
            },
        ),
    ],
    ids=["binary", "numeric"],
)
def test_drift_fools_an_absolute_target_but_not_a_lift(lift, absolute):
    traffic = Traffic(in_flight=400, drift=3, drift_period_ms=30_000_000)

    def false_share(search, visitors):
        truths = from_prior(program_of(lift).search, 0)
        found = estimate(run(program_of(search | FIXED), truths, traffic, visitors)[0])
        return found.false_discovery_proportion, found.false_discovery_proportion_se

    share, error = false_share(lift, 100_000)
    assert share < min(0.05 + 2 * error, 0.1)
    assert false_share(absolute, 10_000)[0] > 0.15


@pytest.mark.parametrize("declared", [True, False], ids=["declared", "measured"])
def test_pacing_comes_close_to_the_best_fixed_cost(declared):
    search = {"prior": {"rate": {"typical": 0.3, "spread": 0.04}}, "target": {"above": 0.33}}
    supply = {"candidates_per_week": 10, "visitors_per_week": 1500}
    search |= {"horizon": 2000} | ({"supply": supply} if declared else {})
    program, weeks = program_of(search, outcome_window="2d"), 40
    traffic = Traffic(1500, 10, in_flight=200)
    site, backend = run(program, from_prior(program.search, 0), traffic, weeks * 1500)

    def weekly_discoveries(solution):
        found = solution.performance
        return min(10, 1500 / found.observations_per_candidate) * found.discovery_probability

    problem = program.search.problem
    costs = np.geomspace(1, 10_000, 30)
    best = max(
        weekly_discoveries(stats.solve(problem, horizon=2000, candidate_cost=cost))
        for cost in costs
    )
    assert weekly_discoveries(backend.policies[-1].solution) > 0.9 * best
    assert site.history.idle < 0.1 * site.history.arrived
    assert site.queued < 6 * 10
    assert len(backend.policies) < weeks / 2


def test_a_seed_fixes_the_run():
    def discoveries():
        program = program_of(LIFT | FIXED)
        return run(program, from_prior(program.search, 0), Traffic(in_flight=40), 3000)[0].history

    first = discoveries()
    assert first.discoveries
    assert first == discoveries()


def test_lifts_drawn_from_the_prior_have_its_typical_value_and_spread():
    search = program_of(LIFT | {"prior": {"lift": {"typical": -0.1, "spread": 0.2}}}).search
    lifts = [truth.lift for truth in islice(from_prior(search, 0), 20_000)]
    assert (np.mean(lifts), np.std(lifts)) == pytest.approx((-0.1, 0.2), abs=0.01)


def test_outcomes_slower_than_the_window_are_refused():
    with pytest.raises(InvalidInput, match="shorten the delay or lengthen the window"):
        Traffic(in_flight=1000).adapt(program_of(RATE))


def test_a_candidate_that_someone_else_submits_gets_outcomes_too():
    program = program_of(RATE | FIXED)
    site, backend = run(program, shuffled([Truth("", 0.9)], 0), Traffic(in_flight=40), 0)
    backend.submit({"my-idea": ""})
    assert "my-idea" in [each.truth.label for each in site.step(2000)]
