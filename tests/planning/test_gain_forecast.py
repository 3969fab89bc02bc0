"""The autopilot's forecast, against answers that are known without it."""

import pytest

from allocator.engine.settings import Program
from allocator.planning.autopilot import Prospects, forecast_gain


def forecast(lifts=(), settings=None, **site):
    program = Program.parse({"autopilot": settings or {}})
    return forecast_gain(program, Prospects.parse({"visitors_per_week": 1e7} | site), lifts)


def test_a_huge_site_gains_nearly_its_best_idea():
    # The expected largest of 10 standard normal draws is 1.539.
    found = forecast(candidates_once=10, spread="10%")
    assert found.final_lift == pytest.approx(0.1539, abs=0.02)
    assert 0.95 * found.final_lift < found.lift <= found.final_lift
    assert (found.candidates_tried, found.days_to_first_promotion < 3) == (10, True)


def test_bad_ideas_cost_little_and_are_not_promoted():
    found = forecast([-0.2], candidates_once=5)
    assert -0.005 < found.lift < 0
    assert (found.promotions, found.days_to_first_promotion) == (0, None)
