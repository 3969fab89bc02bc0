import json
import math
from pathlib import Path

import pytest
from google.protobuf.json_format import ParseDict
from scipy.stats import norm

from allocator.v1.program_service_pb2 import GetThresholdsResponse

EXAMPLES = Path(__file__).parents[2] / "examples" / "programs"
NORMAL = {"prior": {"normal": {"sd": 1, "observation_sd": 5}}, "target": {"above": 1}}
RATE = {"prior": {"rate": {"typical": 0.28, "spread": 0.06}}}


@pytest.fixture
def write(tmp_path):
    def write(search):
        path = tmp_path / "program.json"
        path.write_text(json.dumps({"search": {"horizon": 200} | search}))
        return path

    return write


def test_the_papers_case_has_the_reference_thresholds(cli):
    lines = cli("thresholds", EXAMPLES / "batting.toml").stdout.splitlines()
    assert (lines[0], len(lines)) == ("n,accept_at,reject_below", 5001)
    assert [lines[n] for n in (10, 100, 1000)] == ["10,11,3", "100,45,29", "1000,300,282"]


def test_json_is_the_api_message_even_with_infinities(cli, write):
    path = write(NORMAL | {"fixed_sample": {"size": 200}})
    document = json.loads(cli("thresholds", path, "--json").stdout, parse_constant=pytest.fail)
    table = ParseDict(document, GetThresholdsResponse())
    assert (table.accept_at[0], table.reject_below[0]) == (math.inf, -math.inf)
    # The posterior after 200 has mean total / 225 and sd 1 / 3.
    assert table.accept_at[-1] == pytest.approx(225 * (1 + norm.ppf(0.95) / 3))


def test_long_tables_agree_in_both_forms(cli, write):
    path = write(RATE | {"target": {"above": 0.3}, "horizon": 50_001})
    table = json.loads(cli("thresholds", path, "--json").stdout)
    rows = zip(range(1, 50_002), table["accept_at"], table["reject_below"], strict=True)
    assert cli("thresholds", path).stdout.split()[1:] == [f"{n},{a},{r}" for n, a, r in rows]


@pytest.mark.parametrize(
    ("search", "label", "remark"),
    [
        (NORMAL, "estimated mean", ""),
        (RATE | {"target": {"below": 0.25}}, "estimated rate", "count of zeros"),
        ({"prior": {"lift": {"spread": 0.3}}, "target": {"lift": 0}}, "estimated lift", "conver"),
    ],
)
def test_the_plot_and_the_note_say_what_is_counted(cli, write, tmp_path, search, label, remark):
    done = cli("thresholds", write(search), "--plot", tmp_path / "regions.svg")
    drawn = (tmp_path / "regions.svg").read_text()
    assert label in drawn
    assert "reject, heuristic" in drawn
    assert remark in done.stderr if remark else not done.stderr


def test_an_ab_test_has_none(cli):
    done = cli("thresholds", EXAMPLES / "checkout.toml")
    assert (done.returncode, done.stdout) == (2, "")
    assert "A/B test" in done.stderr
