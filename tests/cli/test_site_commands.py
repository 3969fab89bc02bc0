"""`simulate`, `replay` and `demo`. The last two run a real server."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

from allocator.cli.file_options import load_program
from allocator.cli.remote import Remote

EXAMPLES = Path(__file__).parents[2] / "examples" / "programs"
COLUMNS = ("--successes", "clicks", "--trials", "views")
BATTING = ("--successes", "H", "--trials", "AB", "--min-trials", 201)
RATE = {"prior": {"rate": {"typical": 0.3, "spread": 0.12}}, "target": {"above": 0.35}}
LIFT = {"prior": {"lift": {"spread": 0.6}}, "target": {"lift": 0}}
FIXED = {"candidate_cost": 10, "horizon": 60}
ROWS = """test,headline,views,clicks
a,A dull control,100,20
a,"A [bold]fine[/] idea, 見出し",100,60
b,Another control,100,33
b,A worse idea,100,25
"""


@pytest.fixture
def run(cli, tmp_path):
    def run(command, search, *options, rows=ROWS):
        program, file = tmp_path / "program.json", tmp_path / "rows.csv"
        program.write_text(json.dumps({"program_id": "news", "search": search}))
        file.write_text(rows, encoding="utf-8")
        return cli(command, program, file, *COLUMNS, *options)

    return run


def document(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.name)
def test_the_example_programs_load(file):
    assert load_program(file).program_id == file.stem


def test_simulate_matches_the_reference_values_on_the_players(cli, shared_data):
    files = EXAMPLES / "batting.toml", shared_data / "batting.csv"
    found = document(cli("simulate", *files, *BATTING, "--json"))
    assert found["visitors_per_discovery"] == pytest.approx(1580.5, abs=0.05)
    assert found["candidates_per_discovery"] == pytest.approx(137.3, abs=0.05)
    assert found["false_discovery_proportion"] == pytest.approx(0.058, abs=0.0005)


def test_simulate_is_exact_unless_the_site_departs_from_the_paper(run):
    # Ten visitors each; under this prior only ten conversions in ten are a discovery.
    search = RATE | {"target": {"above": 0.42}, "fixed_sample": {"size": 10}}
    exact = document(run("simulate", search, "--json"))
    chance = sum(rate**10 for rate in (0.2, 0.6, 0.33, 0.25)) / 4
    assert exact["method"] == "exact"
    assert exact["visitors_per_discovery"] == pytest.approx(10 / chance)
    assert exact["power"] == pytest.approx(0.6**10)


def test_simulate_takes_a_delay_a_supply_and_drift(run):
    site = ("--delay", "20m", "--candidates-per-week", 300, "--drift", 2, "--conversions-only")
    found = document(run("simulate", RATE | FIXED, *site, "--max-visitors", 3000, "--json"))
    assert found["method"] == "engine"
    assert found["site"]["in_flight"] == round(100_000 * 20 / (7 * 24 * 60))
    assert 0 < found["discoveries"] < found["candidates"] <= 300


def test_too_short_a_run_gives_no_figure(run):
    result = run("simulate", RATE, "--in-flight", 1000, "--max-visitors", 1)
    assert "not enough data" in result.stdout
    assert "reached --max-visitors with 0 of 200" in result.stderr


@pytest.mark.parametrize(
    ("command", "search", "options", "cause"),
    [
        ("simulate", RATE, ["--delay", "2h"], "lengthen the window"),
        ("simulate", RATE, ["--delay", "soon"], "--delay is 'soon': enter a duration"),
        ("simulate", RATE, ["--delay", "1m", "--in-flight", 5], "not both"),
        ("simulate", RATE, ["--drift", 0.5], "--drift"),
        ("simulate", RATE, ["--test", "test"], "needs a lift target"),
        ("simulate", LIFT, [], "set search.baseline"),
        ("simulate", LIFT, ["--test", "headline"], "has a candidate to set against a control"),
        (
            "replay",
            RATE,
            ["--in-flight", 5, "--copies", 2],
            "--copies needs a search, instant outcomes",
        ),
        ("replay", RATE, ["--server", ""], "HOST:PORT"),
        ("replay", RATE, ["--server", "", "--conversions-only"], "leave out --server"),
    ],
)
def test_bad_input_names_its_cause(run, command, search, options, cause):
    result = run(command, search, *options)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr


@pytest.mark.parametrize(
    "site",
    [
        ("--in-flight", 1000),
        ("--in-flight", 100, "--conversions-only"),
        ("--drift", 2, "--copies", 32),
    ],
    ids=["delay", "conversions only", "instant"],
)
def test_a_server_makes_the_same_discoveries_as_the_engine_in_memory(run, site):
    options = (RATE | FIXED, *site, "--discoveries", 15, "--json")
    served, simulated = (document(run(command, *options)) for command in ("replay", "simulate"))
    assert served["discoveries"] >= 15
    assert served == simulated | {"method": "server"}


def test_replay_prints_the_winning_headline_of_a_lift(run):
    result = run("replay", LIFT | FIXED, "--test", "test", "--discoveries", 12, "--copies", 16)
    assert result.returncode == 0, result.stderr
    [line] = (line for line in result.stdout.splitlines() if "[bold]fine[/] idea, 見出し" in line)
    assert "(+200%)" in line
    assert "control" not in result.stdout


def test_replay_leaves_the_programs_of_another_server_alone(run, server):
    remote = Remote(server.address)
    with remote.channel:
        remote.call("CreateProgram", program={"program_id": "news", "search": RATE | FIXED})
        options = ("--server", server.address, "--discoveries", 8, "--copies", 16, "--json")
        found = document(run("replay", RATE | FIXED, *options))
        [real] = remote.call("ListPrograms").programs
        _, replayed = remote.call("ListPrograms", show_archived=True).programs
    assert (real.program_id, real.status.visitors) == ("news", 0)
    assert replayed.description.startswith("Synthetic")
    assert replayed.status.visitors == found["visitors"]
    assert replayed.status.discovered == found["discoveries"]


def test_a_temporary_server_ignores_the_settings_of_a_real_one(run, monkeypatch, tmp_path):
    monkeypatch.setenv("ALLOCATOR_DATABASE", f"sqlite:///{tmp_path}/real.db")
    monkeypatch.setenv("ALLOCATOR_TLS_CERT", str(tmp_path / "absent.pem"))
    monkeypatch.setenv("ALLOCATOR_API_KEY", "a-key-of-another-server")
    assert document(run("replay", RATE | FIXED, "--discoveries", 1, "--json"))["discoveries"]
    assert not (tmp_path / "real.db").exists()


def test_the_demo_finds_winners_and_keeps_running_until_it_is_stopped(tmp_path):
    command = [sys.executable, "-m", "allocator", "demo", "--keep-running", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            lines = [demo.stdout.readline()]
            while lines[-1] not in ("}\n", ""):
                lines.append(demo.stdout.readline())
            shown = json.loads("".join(lines))
            assert shown["synthetic"]
            headlines, signup, checkout, banner = shown["programs"]
            assert len(headlines["discovered"]) >= 6
            assert len(signup["discovered"]) >= 4
            assert checkout["discovered"]
            assert banner["promotions"]
            assert banner["lift_high"] > banner["lift_low"]
            assert banner["true_lift"] > 0.3
            own, *classic = signup["comparison"]
            assert own["visitors"] == signup["visitors"]
            assert own["true_winners"] == sum(d["meets_target"] for d in signup["discovered"])
            assert 5 * own["visitors_per_winner"] < classic[0]["visitors_per_winner"]
            assert "demo-signup" in httpx.get(shown["dashboard"], trust_env=False).text

            remote = Remote(shown["address"])
            with remote.channel:
                for _ in range(600):
                    status = remote.call("GetProgram", program_id="demo-signup").status
                    if status.visitors > signup["visitors"]:
                        break
                    time.sleep(0.1)
            assert status.visitors > signup["visitors"]
        finally:
            demo.send_signal(signal.SIGTERM)
    assert demo.returncode == 0
    assert not list(tmp_path.iterdir())


def test_a_doubtful_rate_is_answered_with_a_command_that_works(cli, tmp_path):
    program, rates = tmp_path / "p.json", tmp_path / "ads.csv"
    search = {"prior": {"rate": {"typical": 0.005, "spread": 0.002}}, "target": {"above": 0.007}}
    program.write_text(json.dumps({"search": search}))
    rates.write_text("ad,CTR (%)\na,0.3\nb,0.5\nc,0.9\n")
    command = ("simulate", program, rates, "--rate", "CTR (%)", "--json")
    asked = cli(*command)
    assert (asked.returncode, "--rate-unit percent" in asked.stderr) == (2, True)
    found = json.loads(cli(*command, "--rate-unit", "percent").stdout)
    assert found["visitors_per_discovery"] > 1000
