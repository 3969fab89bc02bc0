"""The commands for an autopilot: forecasting it, trying it on past results, and running it."""

import io
import json
import re

import pytest

SITE = ("--visitors-per-week", "14,000", "--candidates-per-week", 4)
COUNTS = ("--successes", "clicks", "--trials", "views", "--test", "test")
# One idea doubles its control's rate, and the other halves it.
ROWS = """test,headline,views,clicks
a,A control,100,10
a,A fine idea,100,20
b,Another control,100,30
b,A poor idea,100,15
"""


def test_a_plan_can_be_written_and_read_back(cli, tmp_path):
    file, site = tmp_path / "hero.toml", (*SITE, "--days", 30, "--json")
    asked = cli("plan", "--autopilot", "--lower-is-better", *site, "--write", file)
    found = json.loads(asked.stdout)
    assert found["lift_low"] < found["lift"] < min(found["lift_high"], 0)
    assert found["extra_conversions"] == pytest.approx(found["lift"] * 0.04 * 60_000 * 0.98)
    assert 'outcome_window = "1 day"' in file.read_text()
    assert json.loads(cli("plan", file, *site).stdout) == found


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "needs --visitors-per-week and --candidates-per-week"),
        ((*SITE, "--lift", "5%"), "does not use --lift"),
        ((*SITE, "--typical-rate", 4), "does 4 mean 4% or 400%"),
        ((*SITE, "--observation-sd", 4), "--observation-sd: only a count or a sum"),
        ((*SITE, "--days", 0), "--days should be greater than 0"),
    ],
)
def test_a_plan_names_the_option_to_change(cli, arguments, cause):
    done = cli("plan", "--autopilot", *arguments)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("command", ["simulate", "replay"])
def test_past_results_show_what_it_would_earn(cli, write, command):
    settings = {"outcome_window": "1 day", "autopilot": {"holdout_share": "20%", "pinned": True}}
    files = write("hero.json", json.dumps(settings)), write("rows.csv", ROWS)
    done = cli(command, *files, *COUNTS, *SITE, "--days", 2, "--json")
    assert "without `pinned`" in done.stderr
    found = json.loads(done.stdout)
    assert found["promotions"][0]["label"] == "A fine idea"
    assert 0.6 < found["true_lift"] < 1
    assert found["lift_low"] < found["true_lift"] < found["lift_high"]
    if command == "simulate":
        assert found["forecast"]["lift"] == pytest.approx(found["true_lift"], abs=0.2)


def test_an_admin_approves_pins_and_undoes(ok, refused, service):
    service.create("hero", ["good"], autopilot={"require_approval": True, "holdout_share": 0.2})
    assert "gain not enough data yet" in ok("programs", "gain", "hero")
    assert "no promotion to undo" in refused("candidates", "demote", "hero")
    for wave in range(20):
        visitors = [f"{wave}-{index}" for index in range(200)]
        shown = enumerate(zip(visitors, service.assign_all(visitors, "hero"), strict=True))
        values = {v: int(i % 5 < (1 if each.control else 3)) for i, (v, each) in shown}
        service.report_all(values, "hero")
    gain = ok("programs", "gain", "hero")
    assert "good awaiting approval" in gain
    assert gain.endswith("allocator candidates promote hero good")

    assert "champion good" in ok("candidates", "promote", "hero", "good")
    assert "while the champion is pinned" in ok("programs", "pin", "hero")
    assert "wait for approval" in ok("programs", "pin", "hero", "--off")
    assert "pinned" in ok("programs", "update", "hero", "--set", "pinned=true")
    assert "pinned" not in ok("programs", "update", "hero", "--unset", "pinned")
    undone = ok("candidates", "demote", "hero")
    assert "champion good" not in undone
    assert undone.startswith("It is back at its first default")
    gain = ok("programs", "gain", "hero")
    assert "good an admin approved it" in gain
    assert "(first default) an admin undid a promotion" in gain
    assert ok("programs", "gain", "hero", "--json")["lift_low"] > 0
    assert "good discovered" in ok("decisions", "list", "hero")
    assert "good" in ok("candidates", "list", "hero")


def test_only_an_autopilot_has_a_gain_or_a_pin(refused, service):
    service.create("search")
    assert "autopilot" in refused("programs", "gain", "search")
    assert "not an autopilot" in refused("programs", "pin", "search")


def test_a_pasted_idea_that_a_guardrail_stops_is_named_and_explained(ok, service, monkeypatch):
    guardrails = [{"goal_id": "errors", "lower_is_better": True}]
    service.create("hero", autopilot={"guardrails": guardrails}, outcome_window="60s")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"Buy it now\n")))
    assert "queued 1" in ok("candidates", "submit", "hero", "-")
    [pasted] = ok("candidates", "list", "hero", "--json")["candidates"]
    name = f"{pasted['candidate_id']} “Buy it now”"
    for wave in range(3):
        visitors = [f"{wave}-{index}" for index in range(300)]
        shown = zip(visitors, service.assign_all(visitors, "hero"), strict=True)
        service.report_all(
            {v: 1 for v, each in shown if not each.control}, "hero", goal_id="errors"
        )
        if not wave:
            assert name in ok("programs", "gain", "hero")
        service.advance(61)
    log = ok("decisions", "list", "hero")
    visitors = re.search(rf"{name} rejected Stopped after (\d+) visitors", log)[1]
    described = ok("candidates", "get", "hero", pasted["candidate_id"])
    assert f"visitors {visitors} conversions 0" in described
    assert all("on the guardrail errors" in each for each in (log, described))


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        ("require_aproval=true", "did you mean 'autopilot.require_approval'?"),
        ("cap=5", "did you mean 'autopilot.metric.cap'?"),
    ],
)
def test_a_setting_that_is_nearly_right_gets_its_full_name(refused, service, change, hint):
    service.create("hero", autopilot={})
    assert hint in refused("programs", "update", "hero", "--set", change)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"autopilot": {"guardrails": [{"goal_id": "g", "event": "e"}]}}, "it belongs in 'metric'"),
        ({"autopilot": {}, "pinned": True}, "it belongs in 'autopilot'"),
        (
            {"ab_test": {"variants": [], "goals": [{"goal_id": "g", "metric": {"event": "e"}}]}},
            "write 'event' directly, with no 'metric' around it",
        ),
    ],
)
def test_a_key_at_the_wrong_depth_is_told_where_it_goes(refused, write, settings, hint):
    assert hint in refused("programs", "create", write("hero.json", json.dumps(settings)))
