"""Creating each kind of program from plain answers."""

import numpy as np
import pytest
from playwright.sync_api import expect

from allocator import units
from allocator.web.flows.uploading import OPTIONS
from tests.web.browsing import press
from tests.web.filling import Forms, problem, send
from tests.web.reading import words

SITE = {"program_id": "p", "payload": '{"label": "Buy"}', "visitors_per_week": "50,000"}
# Ideas that differ this much, on a site that converts this well, are quick to solve for.
IDEAS = SITE | {"candidates_per_week": "20", "typical_rate": "30%", "spread": "30%"}
ANSWERS = {
    "search": IDEAS | {"target": "5%"},
    "autopilot": IDEAS,
    "ab_test": SITE | {"variants": "1. Get it\r\n2. Order"},
}
SPEND = {"measure": "spend", "event": "purchase", "typical_value": "$45"}
DROP = """(text) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], "test.csv"));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def forecast(http, kind, typed=None, files=()):
    blank = http.get("/new", params={"kind": kind})
    return send(http, blank, "See the forecast", ANSWERS[kind] | (typed or {}), files)


def create(server, http, kind, typed=None):
    page = forecast(http, kind, typed)
    assert "standard deviation" not in words(http.get("/new", params={"kind": kind}))
    assert server.call("ListPrograms")["programs"] == []
    assert send(http, page, "Create this program").url.path == "/programs/p/setup"
    return words(page), server.call("GetProgram", program_id="p")


def test_a_search_shows_the_forecast_of_the_program_that_it_creates(server, http):
    shown, program = create(server, http, "search", {"event": "signup", "direction": "fewer"})
    search = program["search"]
    assert (program["default_payload"], program["outcome_window"]) == ({"label": "Buy"}, "86400s")
    assert (search["target"], search["lower_is_better"]) == ({"lift": 0.05}, True)
    assert search["metric"] == {"event": "signup", "aggregation": "AGGREGATION_ANY"}
    expected = server.send("PlanProgram", program=program).forecast.discoveries_per_quarter
    assert f"Expect about {round(expected)} winners a quarter" in shown


@pytest.mark.parametrize(
    ("kind", "measure", "aggregation"),
    [("search", "count", "COUNT"), ("autopilot", "spend", "SUM")],
)
def test_an_amount_needs_only_its_event(server, http, kind, measure, aggregation):
    _, program = create(server, http, kind, {"measure": measure, "event": "buy"})
    assert program[kind]["metric"] == {"event": "buy", "aggregation": f"AGGREGATION_{aggregation}"}


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_cap_and_a_covariate_reach_the_program(server, http, kind):
    predictor = {"predictor": "past_spend"} if kind == "ab_test" else {}
    _, program = create(server, http, kind, SPEND | {"largest": "$500"} | predictor)
    metric = program[kind].get("metric") or program[kind]["goals"][0]
    assert (metric["cap"], metric.get("covariate")) == (500, predictor.get("predictor"))
    assert ("past_spend" in http.get("/programs/p/setup").text) == bool(predictor)
    asked = Forms(http.get("/new", params={"kind": kind})).values
    assert not asked.keys() & OPTIONS.keys()


def test_an_ab_test_takes_variants_a_ratio_and_a_guardrail(server, http):
    typed = SPEND | {"measure": "order_value", "guardrail": "refund"}
    shown, program = create(server, http, "ab_test", typed)
    assert "This assumes that 4% of visitors convert" in shown
    variants, goals = program["ab_test"]["variants"], program["ab_test"]["goals"]
    assert {each["candidate_id"]: each["payload"] for each in variants} == {
        "b": {"label": "Get it"},
        "c": {"label": "Order"},
    }
    assert [(g["goal_id"], g["event"], g["denominator"], g["guardrail"]) for g in goals] == [
        ("spend", "purchase", "orders", False),
        ("orders", "purchase", "", False),
        ("refund", "refund", "", True),
    ]


@pytest.mark.parametrize(
    ("kind", "wrong"),
    [
        (
            "search",
            [
                ("program_id", "two words", "letters"),
                ("program_id", "taken", "exists"),
                ("payload", '{"title": }', "JSON"),
                ("preview_url", "shop.example", "whole address"),
                ("target", "10", "10% or 1,000%"),
                ("spread", "10", "10% or 1,000%"),
                ("spread", "NaN", "Enter a number"),
                ("spread", "-1%", "greater than 0"),
                ("typical_rate", "0,2", "Enter a number"),
                ("typical_rate", "120%", "between 0% and 100%"),
                ("visitors_per_week", "1e999", "Enter a number"),
                ("candidates_per_week", "0", "greater than 0"),
                ("outcome_window", "10", "10 minutes, 10 hours or 10 days"),
                ("outcome_window", "400 days", "90 days"),
                ("delay", "0 days", "above 0"),
                ("max_running", "1.5", "integer"),
                ("event", "e" * 300, "256"),
            ],
        ),
        (
            "autopilot",
            [
                ("event", "e" * 300, "256"),
                ("guardrail", "e" * 300, "256"),
                ("typical_rate", "0%", "between"),
                ("visitors_per_week", "0", "greater than"),
            ],
        ),
        (
            "ab_test",
            [
                ("variants", "", "no candidates"),
                ("variants", "\n".join(f"idea {n}" for n in range(21)), "up to 20"),
                ("visitors_per_week", "-5", "above 0"),
                ("predictor", "e" * 300, "256"),
                ("guardrail", "e" * 300, "256"),
            ],
        ),
    ],
)
def test_a_wrong_answer_is_marked_and_all_are_kept(server, http, kind, wrong):
    server.create("taken")
    for name, typed, said in wrong:
        answers = ANSWERS[kind] | {name: typed}
        refused = http.post("/programs", params={"kind": kind}, data=answers)
        assert refused.status_code in (400, 409), (name, typed)
        assert problem(refused)[0] == name, problem(refused)
        assert said in problem(refused)[1]
        assert Forms(refused).values.items() >= answers.items()
    assert problem(forecast(http, kind, {"measure": "spend"}))[0] == "event"
    assert len(server.call("ListPrograms")["programs"]) == 1


def test_a_fixed_level_says_which_answer_it_lacks(http):
    refused = forecast(http, "search", {"target_kind": "above", "target": "35%", "spread": ""})
    assert problem(refused) == ("spread", "A search for a fixed level needs this answer.")
    assert "Level to get above" in words(refused)


def test_past_results_become_the_spread_of_ideas(http):
    rng = np.random.default_rng(0)
    baselines, lifts = rng.uniform(0.1, 0.4, 300), rng.lognormal(-0.05, 0.2, 300) - 1
    rows = [
        f"t{test},{rng.binomial(5000, rate)},5000\n"
        for test, (baseline, lift) in enumerate(zip(baselines, lifts, strict=True))
        for rate in (baseline, baseline * (1 + lift))
    ]
    past = ("past.csv", "test,conversions,visitors\n" + "".join(rows))
    page = forecast(http, "search", {"spread": ""}, [past])
    assert "fitted to 300 earlier ideas" in words(page)
    filled = Forms(page).values
    assert units.read_fraction(filled["spread"]) == pytest.approx(lifts.std(), abs=0.02)
    assert units.read_fraction(filled["typical_lift"]) == pytest.approx(lifts.mean(), abs=0.02)
    assert "carried" not in filled


@pytest.mark.usefixtures("reading_here")
def test_a_doubt_about_past_results_keeps_the_answers_and_can_be_passed_by(http):
    rates = np.random.default_rng(0).beta(30, 70, 200)
    rows = "".join(f"idea {n},{round(rate * 10**6)},1000000\n" for n, rate in enumerate(rates))
    past = ("past.csv", f"idea,signups,visitors\nlost,,1000000\n{rows}")
    asked = forecast(http, "search", {"typical_rate": "", "program_id": ""}, [past])
    assert Forms(asked).values["visitors_per_week"] == "50,000"
    assert Forms(send(http, asked, "Go on without this file")).values["spread"] == "30%"
    filled = Forms(send(http, asked, "Leave that row out")).values
    assert units.read_fraction(filled["typical_rate"]) == pytest.approx(rates.mean(), rel=0.01)
    assert units.read_fraction(filled["spread"]) == pytest.approx(
        rates.std() / rates.mean(), rel=0.03
    )


def test_the_first_releases_form_still_creates_its_searches(server, http):
    old = {"visitors_per_week": "5,000", "candidates_per_week": "20", "outcome_window": "1d"}
    mean = {"target_kind": "above", "target": "12", "typical_rate": "10", "spread": "2"}
    http.post("/programs", data=old | mean | {"program_id": "mean", "observation_sd": "5"})
    prior = server.call("GetProgram", program_id="mean")["search"]["prior"]
    assert prior == {"normal": {"mean": 10, "sd": 2, "observation_sd": 5}}

    fall = old | {"program_id": "fall", "target_kind": "fall", "target": "10%"}
    http.post("/programs", data=fall)
    search = server.send("GetProgram", program_id="fall").search
    assert search.lower_is_better
    assert not any(search.HasField(name) for name in ("prior", "baseline", "max_running"))

    once = {"candidates_come": "once", "delay": "3m", "delay_p90": "1h", "outcome_window": "7d"}
    page = http.post("/new", data=fall | once | {"spread": "30%", "typical_rate": "30%"})
    assert "chance of finding a winner among your 20 ideas" in page.text
    assert "90% of conversions come within" in page.text


@pytest.mark.usefixtures("reading_here")
def test_forms_in_a_browser(server, page, faults_of):
    """What their script adds, and the pages that only a post can reach."""
    page.goto("/new?kind=ab_test")
    amounts, create = page.get_by_label("each of those bring"), page.locator("#create")
    expect(amounts).to_be_hidden()
    page.get_by_label("A count").check()
    for name, text in (ANSWERS["ab_test"] | {"typical_value": "2"}).items():
        page.locator(f"#{name}").fill(text)
    press(page, "See the forecast")
    expect(page.get_by_label("Name of the event")).to_be_focused()
    assert faults_of(page) == []
    page.keyboard.type("search\n")
    expect(create).to_be_enabled()
    assert faults_of(page) == []
    amounts.fill("3")
    expect(create).to_be_disabled()

    page.goto("/analyze")
    days = [
        f"2026-05-{day:02},{arm},1000,{sales + day % 3}"
        for day in range(1, 9)
        for arm, sales in (("red", 40), ("blue", 70), ("teal", 40))
    ]
    page.evaluate(DROP, "\n".join(["date,variant,visitors,sales", *days]))
    expect(page.get_by_role("alert")).to_contain_text("which arm is the control")
    assert faults_of(page) == []
    press(page, "Compare with 'red'")
    expect(page.get_by_role("heading", name="“blue” beats “red”")).to_be_visible()
    expect(page.get_by_role("img", name="The q-value over time")).to_have_count(2)
    assert faults_of(page) == []
