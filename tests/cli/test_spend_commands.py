"""Planning, simulating and showing programs whose metric is a count or a sum."""

import json
import math

import pytest

from allocator.files import read_document

SITE = ("--visitors-per-week", "8,000", "--candidates-per-week", 20)
SPEND = ("--aggregation", "sum", "--event", "purchase", "--typical-rate", "30%")
METRIC = {"event": "purchase", "aggregation": "AGGREGATION_SUM"}
QUICK = {"horizon": 300, "candidate_cost": 30, "max_running": 4}


def test_spend_is_planned_as_the_conversions_that_it_is_worth(ok, tmp_path):
    search = ("--lift", "5%", "--spread", "40%", *SITE, "--json")
    # Orders that are all alike have an sd of sqrt(0.3 * 0.7) times their size.
    alike = ("--typical-value", 50, "--observation-sd", 50 * math.sqrt(0.21))
    conversions = ok("plan", *search, "--typical-rate", "30%")["visitors_per_discovery"]
    assert ok("plan", *search, *SPEND, *alike)["visitors_per_discovery"] == pytest.approx(
        conversions, rel=0.02
    )
    varied = ok("plan", *search, *SPEND, "--typical-value", 50, "--write", tmp_path / "p.toml")
    assert varied["visitors_per_discovery"] > 1.1 * conversions
    assert "first visitors see the default" in varied["assumptions"]
    assert read_document(tmp_path / "p.toml")["search"]["metric"] == METRIC


def test_an_autopilots_forecast_is_an_amount(ok):
    found = ok("plan", "--autopilot", *SITE, *SPEND, "--typical-value", 50, "--days", 7, "--json")
    assert found["extra_conversions"] == pytest.approx(found["lift"] * 0.3 * 50 * 8000, rel=0.1)


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        (("--autopilot", *SPEND), "--typical-value: state what"),
        (("--autopilot", *SPEND, "--typical-value", -1), "--typical-value: it must be above 0"),
        (("--autopilot", "--typical-value", 50), "needs a count or a sum"),
        (("--above", 16, "--spread", 2, *SPEND), "--typical-value: state the typical value"),
        (("--lift", "5%", "--aggregation", "mean"), "must be one of any, count, sum"),
        (("--lift", "5%", "--aggregation", "count", "--typical-value", 0.5), "at least once"),
    ],
)
def test_answers_that_do_not_suit_the_metric_are_refused(refused, answers, message):
    assert message in refused("plan", *SITE, *answers)


def test_a_simulated_search_takes_the_rows_average_for_its_control(ok, write):
    search = {"metric": METRIC, "target": {"lift": 0.05}, "prior": {"lift": {"spread": 0.6}}}
    program = write("p.json", json.dumps({"program_id": "p", "search": search | QUICK}))
    rows = write("rows.csv", "name,spend\ngood,30\nbad,10\n")
    options = ("--rate", "spend", "--observation-sd", 30, "--discoveries", 3, "--json")
    found = ok("simulate", program, rows, *options)
    assert found["method"] == "engine"
    assert {(each["label"], each["true_lift"]) for each in found["discovered"]} == {("good", 0.5)}


def test_spend_is_shown_as_an_amount(ok, service):
    prior = {"lift": {"spread": 0.6, "observation_sd": 100}}
    search = {"metric": METRIC, "target": {"lift": 0.05}, "prior": prior, "baseline": 20}
    service.call("CreateProgram", program={"program_id": "p", "search": search | QUICK})
    service.submit(["a"])
    visitors = [f"v{index}" for index in range(250)]
    service.assign_all(visitors)
    service.call(
        "Track", events=[{"visitor_id": v, "name": "purchase", "value": 2} for v in visitors]
    )
    assert "Mean vs control" in (listed := ok("candidates", "list", "p"))
    assert "2 vs 2" in listed
    assert "an observation is 520 in purchase value" in ok("candidates", "get", "p", "a")
