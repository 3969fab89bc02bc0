import json
import shutil
from pathlib import Path

import pytest
from google.protobuf.json_format import ParseDict

from allocator.engine.settings import Program
from allocator.files import read_document
from allocator.v1 import plan_pb2, program_pb2

EXAMPLES = Path(__file__).parents[2] / "examples" / "programs"
BATTING = EXAMPLES / "batting.toml"
METRIC = ("--typical-rate", "25%", "--spread", "6%", "--above", "30%")
SUPPLY = ("--visitors-per-week", "8,000", "--candidates-per-week", 20)


def planned(cli, *arguments):
    done = cli("plan", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_program_file_gives_the_cost_of_a_discovery(cli):
    found = planned(cli, BATTING)
    assert found["expected_cost"] == pytest.approx(1446.0932, rel=1e-6)
    assert "forecast" not in found
    assert "--visitors-per-week" in cli("plan", BATTING).stderr


def test_options_add_a_forecast_to_a_file(cli):
    found = planned(cli, BATTING, *SUPPLY, "--outcome-window", "1s")
    # Free candidates are rejected so fast that all twenty are used each week.
    quarterly = 13 * 20 / found["candidates_per_discovery"]
    forecast = ParseDict(found, plan_pb2.Plan()).forecast
    assert forecast.discoveries_per_quarter == pytest.approx(quarterly)
    assert forecast.bottleneck == plan_pb2.BOTTLENECK_IDEAS


@pytest.mark.parametrize("name", ["Spring sale.toml", "Spring sale.json"])
def test_the_written_program_has_the_same_plan(cli, tmp_path, name):
    path = tmp_path / name
    found = planned(cli, *METRIC, *SUPPLY, "--outcome-window", "2d", "--write", path)
    assert planned(cli, path) == found
    document = read_document(path)
    if path.suffix == ".toml":
        assert document["outcome_window"] == "2 days"
        document = Program.parse(document).to_dict()
    written = ParseDict(document, program_pb2.Program())
    assert (written.program_id, written.outcome_window.seconds) == ("Spring-sale", 2 * 86_400)
    assert not written.search.HasField("candidate_cost")


def test_a_target_traffic_and_ideas_are_enough(cli, tmp_path):
    path = tmp_path / "refunds.toml"
    done = cli("plan", "--lift", "10%", "--lower-is-better", *SUPPLY, "--write", path)
    for words in ("a quarter", "on the control", "No prior is stated", "No baseline is stated"):
        assert words in done.stdout
    assert read_document(path)["search"] == {
        "target": {"lift": 0.1},
        "lower_is_better": True,
        "supply": {"candidates_per_week": 20, "visitors_per_week": 8000},
    }


def test_a_batch_replaces_a_files_weekly_ideas(cli, tmp_path):
    path = tmp_path / "weekly.json"
    assert "batch" not in planned(cli, *METRIC, *SUPPLY, "--write", path)["forecast"]
    found = ParseDict(planned(cli, path, "--candidates-once", 5), plan_pb2.Plan())
    assert found.forecast.batch.discoveries == pytest.approx(5 / found.candidates_per_discovery)
    assert "Chance of holding a winner" in cli("plan", path, "--candidates-once", 5).stdout


def test_a_batch_is_simulated(cli, tmp_path):
    (rows := tmp_path / "rates.csv").write_text("rate\n0.9\n0.01\n")
    site = ("--rate", "rate", "--candidates-once", 1, "--delay", "1m", "--batches", 12)
    found = json.loads(cli("simulate", BATTING, rows, *site, "--json").stdout)
    assert found["batches"] == 12
    assert 0 < found["discovery_chance"] <= found["winner_chance"] < 1
    assert 0 < found["days_to_first_discovery"] < 1


def test_an_existing_file_is_left_alone(cli, tmp_path):
    path = Path(shutil.copy(BATTING, tmp_path))
    assert cli("plan", *METRIC, *SUPPLY, "--write", path).returncode == 2
    assert path.read_text() == BATTING.read_text()


def test_people_get_words_and_a_plot(cli, tmp_path):
    done = cli("plan", *METRIC, *SUPPLY, "--plot", tmp_path / "plan.svg")
    assert "a quarter" in done.stdout
    assert "Ideas are the limit." in done.stdout
    assert "limited by ideas" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (METRIC, "--visitors-per-week, --candidates-per-week"),
        ((*METRIC[:4], *SUPPLY), "a target"),
        ((*METRIC, *SUPPLY, "--above", "90%"), "--above: next to no candidate"),
        ((*METRIC, *SUPPLY, "--spread", "wide"), "not a number"),
        ((*METRIC, *SUPPLY, "--outcome-window", "soon"), "--outcome-window must be a duration"),
        ((BATTING, *SUPPLY, "--max-running", 0), "--max-running should be greater"),
        ((BATTING, *SUPPLY[:2]), "give --candidates-per-week (or --candidates-once) too"),
        ((*METRIC[2:], *SUPPLY), "--typical-rate: state the typical rate"),
        ((*METRIC, *SUPPLY, "--delay-p90", "1h"), "--delay-p90 needs a median"),
        ((BATTING, *SUPPLY, "--candidates-once", 3), "either candidates_per_week or"),
        ((BATTING, *METRIC[:2]), "leave out --typical-rate"),
        ((BATTING, "--plot", "plan.png"), "--plot draws the forecast"),
        ((EXAMPLES / "checkout.toml",), "A/B test"),
    ],
)
def test_bad_input_names_the_option(cli, arguments, message):
    done = cli("plan", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
