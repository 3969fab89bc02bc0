import json
import shutil
from pathlib import Path

import pytest
from google.protobuf.json_format import ParseDict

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
    written = ParseDict(read_document(path), program_pb2.Program())
    assert (written.program_id, written.outcome_window.seconds) == ("Spring-sale", 2 * 86_400)
    assert not written.search.HasField("candidate_cost")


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
        ((BATTING, *METRIC[:2]), "leave out --typical-rate"),
        ((BATTING, "--plot", "plan.png"), "--plot draws the forecast"),
        ((EXAMPLES / "checkout.toml",), "A/B test"),
    ],
)
def test_bad_input_names_the_option(cli, arguments, message):
    done = cli("plan", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
