import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

HEADER = "time,count_c,count_t,mean_c,mean_t,variance_c,variance_t\n"


@pytest.fixture
def visitors(tmp_path):
    rng = np.random.default_rng(0)
    lines = ["visitor_id,variant,bought,spend"]
    for visitor, arm in enumerate(rng.choice(["Control", "blue", "$red"], 3000)):
        bought = int(rng.random() < (0.45 if arm == "blue" else 0.2))
        lines.append(f"u{visitor},{arm},{bought},{bought * rng.exponential(30):.2f}")
    path = tmp_path / "visitors.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def document(cli):
    def run(*arguments):
        result = cli(*arguments, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("arguments", "field", "value"),
    [
        ("miller --alpha 0.05 --power 0.8 --lift 0.1", "max_conversions", 2922),
        ("miller --lift 0.1 --two-sided", "lead", 136),
        ("miller --lift 2% --baseline 90%", "max_conversions", 688),
        ("girshick --baseline 0.1 --lift 0.2", "lead", 14),
        ("fixed --baseline 0.1 --lift 0.2", "visitors_per_arm", 3532),
    ],
)
def test_design(cli, document, arguments, field, value):
    assert document("design", *arguments.split())[field] == value
    assert f"{value:,}" in cli("design", *arguments.split()).stdout


def test_visitor_rows_are_analysed_to_the_end_and_plotted(cli, document, visitors, tmp_path):
    [test] = document("analyze", visitors, "--order", "rows")["tests"]
    [ending] = test["endings"]
    assert (ending["candidate_id"], ending["cause"]) == ("blue", "better")
    assert ending["time"] < 3000 == sum(arm["goals"][0]["observations"] for arm in test["arms"])
    found = {
        (row["candidate_id"], row["goal_id"]): row["significant"] for row in test["comparisons"]
    }
    assert found == {(v, g): v == "blue" for v in ("blue", "$red") for g in ("bought", "spend")}
    for order, verdict in (("rows", "stops as better"), ("none", "higher; better")):
        plot = tmp_path / f"{order}.svg"
        assert verdict in cli("analyze", visitors, "--order", order, "--plot", plot).stdout
        assert "blue (better)" in plot.read_text()


@pytest.mark.parametrize(
    "rule",
    [
        "miller = {lift = 0.5}",
        "girshick = {baseline = 0.2, lift = 0.5}",
        "fixed_horizon = {baseline = 0.2, lift = 0.5}",
    ],
)
def test_a_program_file_chooses_the_rule(document, visitors, tmp_path, rule):
    program = write(tmp_path, "program.toml", f"[ab_test]\n{rule}\n")
    [test] = document("analyze", visitors, "--program", program)["tests"]
    assert test["design"][rule.split()[0]]
    assert test["arms"][2]["cause"] == "better"


def test_a_split_unlike_the_programs_weights_is_reported(cli, visitors, tmp_path):
    variants = [{"candidate_id": "blue", "weight": 2}, {"candidate_id": "$red"}]
    program = write(tmp_path, "program.json", json.dumps({"ab_test": {"variants": variants}}))
    notes = cli("analyze", visitors, "--program", program).stderr
    assert "sample-ratio mismatch: 'blue'" in notes
    assert "$red" not in notes


@pytest.mark.parametrize(("baseline", "causes"), [(0.1, ["better"]), (0.5, ["worse"]), (0.28, [])])
@pytest.mark.parametrize("order", ["rows", "none"])
def test_one_sample_against_a_baseline(document, visitors, baseline, causes, order):
    [test] = document("analyze", visitors, "--baseline", baseline, "--order", order)["tests"]
    [row] = test["comparisons"]
    assert [ending["cause"] for ending in test["endings"]] == causes
    assert row["difference_low"] < 0.85 / 3 - baseline < row["difference_high"]


def test_a_visitor_counts_once_and_an_empty_cell_is_silence_on_request(document, tmp_path):
    rows = "visitor_id,arm,country,value\nx,control,FR,yes\ny,b,,\nx,b,FR,yes\nz,b,DE,yes\n"
    analysis = document("analyze", write(tmp_path, "v.csv", rows), "--missing", "zero")
    assert [flaw["row"] for flaw in analysis["flaws"]] == [4]
    [row] = analysis["tests"][0]["comparisons"]
    assert (row["observations"], row["mean"], row["significant"]) == (2, 0.5, False)


@pytest.mark.parametrize("slip", ["CRÈME", "crème.", "\uff43rème"])
def test_an_arm_spelt_two_ways_is_pointed_out(cli, tmp_path, slip):
    rows = f"arm,value\ncontrol,1\n{slip},0\ncrème,1\ncrème,0\n"
    notes = cli("analyze", write(tmp_path, "v.csv", rows)).stderr
    assert "row 3: the arm" in notes
    assert "looks like 'crème'" in notes


def test_each_flawed_summary_is_named_and_changes_nothing(cli, document, tmp_path):
    sound = "1,1000,1000,0.2,0.25,0.16,0.19\n9,9000,9000,0.2,0.24,0.16,0.18\n"
    flawed = {
        "2,0,0,0,0,0,0": "count_c is zero",
        "3,3000,900,0.2,0.9,0.16,0.1": "count_t falls from 1,000 to 900",
        "4,4000,4000,0.2,0.9,0.16,": "variance_t is missing",
        "5,5000,5000,0.2,0.9,-1,0.1": "variance_c is negative",
        "6,6000.5,6000,0.2,0.9,0.16,0.1": "count_c is not a count",
        "7,7000,7000,1e200,0.9,0.16,0.1": "mean_c or the root of variance_c is beyond",
        "1,1000,1000,0.2,0.9,0.16,0.1": "an earlier row has the same",
        ",1000,1000,0.2,0.9,0.16,0.1": "time is missing",
    }
    path = write(tmp_path, "flawed.csv", HEADER + sound + "\n".join(flawed))
    analysis = document("analyze", path)
    assert (
        analysis["tests"] == document("analyze", write(tmp_path, "s.csv", HEADER + sound))["tests"]
    )
    assert analysis["tests"][0]["endings"][0]["time"] == 9
    notes = cli("analyze", path).stderr
    for row, cause in enumerate(flawed.values(), start=4):
        assert f"row {row}: {cause}" in notes


def test_summaries_without_variances_are_rates(document, tmp_path):
    rates = write(tmp_path, "r.csv", "count_c,count_t,mean_c,mean_t\n500,500,0.5,0.75\n")
    full = write(tmp_path, "f.csv", HEADER + "1,500,500,0.5,0.75,0.25,0.1875\n")
    [one], [other] = (document("analyze", x, "--order", "rows")["tests"] for x in (rates, full))
    assert one["endings"] == other["endings"] != []
    for name in ("lift", "p_value", "difference_low"):
        assert one["comparisons"][0][name] == other["comparisons"][0][name]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n", "", "--arm"),
        ("arm,value\nred,1\nblue,0\ntan,0\n", "", "--control, one of 'red', 'blue'"),
        ("arm,value\ncontrol,1\n", "", "--baseline"),
        ("arm,x,y\ncontrol,0,1\nb,1,0\n", "", "--goal"),
        ("arm,value\ncontrol,1\nb,1e99\n", "--unit row", "row 3, column 'value'"),
        ("arm,value\ncontrol,1\nb,0\n", "--alpha nan", "alpha"),
        ("arm,value\ncontrol,1\nb,0\n", "--correction holm", "bonferroni"),
        ("arm,value\ncontrol,1\nb,0\n", "--test 7", "no test '7'"),
        ("arm,value\ncontrol,1\nb,0\n", "--plot test.gif", ".png"),
        (HEADER + "1,50,50,1,1,1,1\n", "--goal spend", "no goal 'spend'"),
        ("count_c,count_t,mean_c\n1,1,1\n", "", "no column 'mean_t'"),
    ],
)
def test_bad_input_says_what_to_change(cli, tmp_path, text, options, message):
    result = cli("analyze", write(tmp_path, "data.csv", text), *options.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_all_of_the_real_tests(document, shared_data):
    analysis = document("analyze", shared_data / "asos.csv")
    assert len(analysis["tests"]) == 78
    causes = Counter(flaw["cause"].split(" from ")[0] for flaw in analysis["flaws"])
    assert causes == {
        "variance_c and variance_t are missing": 778,
        "variance_t is missing": 1,
        "count_c is zero": 8,
        "count_t falls": 8,
    }
    for row in (row for test in analysis["tests"] for row in test["comparisons"]):
        assert (row["p_value"] is None) == (row["observations"] == 0)
        if row["observations"]:
            assert row["difference_low"] < row["difference"] < row["difference_high"]
            assert row["significant"] == (row["difference_low"] * row["difference_high"] > 0)


def test_a_fitted_mixing_sd_can_go_into_a_program(cli, document, tmp_path):
    rng = np.random.default_rng(0)
    means = rng.normal(10, 0.5, 400) + rng.normal(0, 0.5, 400)
    rows = "".join(f"t{i},1,200,200,10,{mean},25,25\n" for i, mean in enumerate(means))
    past = write(tmp_path, "past.csv", f"test_id,{HEADER}{rows}")
    fitted = document("fit-mixing", past)
    assert fitted["goals"][0]["mixing_sd"] == pytest.approx(0.5, rel=0.15)
    program = write(tmp_path, "program.json", json.dumps({"ab_test": fitted}))
    tuned, default = (
        document("analyze", past, "--test", "t1", *o) for o in (["--program", program], [])
    )
    assert tuned != default
    assert "choose it with --test" in cli("analyze", past, "--plot", tmp_path / "p.png").stderr


def test_a_fresh_process_loads_scipy_only_for_a_test_of_means(tmp_path):
    script = (
        "import atexit, sys; from allocator.cli.main import main;"
        "atexit.register(lambda: print('scipy.special._ufuncs' in sys.modules)); main()"
    )
    rates, means = "orders\nA,200,30\nB,200,60\n", "mean,sd\nA,200,3,1\nB,200,6,1\n"
    for columns, loaded in ((rates, "False"), (means, "True")):
        (path := tmp_path / "test.csv").write_text("arm,visitors," + columns)
        command = [sys.executable, "-c", script, "analyze", path, "--json"]
        printed = subprocess.check_output(command, text=True)
        assert '"cause": "better"' in printed
        assert printed.split()[-1] == loaded
