"""`analyze` on spend, ratios and covariates, and on a live test's own export."""

import json

import numpy as np
import pytest
from scipy import stats

from allocator.files import csv_line

BUY = {"event": "buy", "aggregation": "AGGREGATION_SUM"}
GOALS = [
    BUY | {"goal_id": "spend", "covariate": "before"},
    BUY | {"goal_id": "orders", "aggregation": "AGGREGATION_COUNT"},
    BUY | {"goal_id": "size", "denominator": "orders", "cap_percentile": 95},
    {"goal_id": "bought", "event": "buy"},
]
SCALES = {"control": 1, "-5%": 1.1, "big": 4}


@pytest.fixture(autouse=True)
def _fixed_salt(monkeypatch):
    monkeypatch.setattr("allocator.service.programs.secrets.token_bytes", bytes)


@pytest.fixture
def analyzed(cli):
    def run(*arguments):
        done = cli("analyze", *arguments, "--json")
        assert done.returncode == 0, done.stderr
        [test] = json.loads(done.stdout)["tests"]
        return test

    return run


def visit(server, prefix, count):
    """New visitors, a tenth of them with no covariate, who buy as much as they did before."""
    rng = np.random.default_rng(ord(prefix))
    before, ids = rng.gamma(0.7, 1, count).tolist(), [f"{prefix}{n}" for n in range(count)]
    attributes = [{"before": 30 * each} if n % 10 else {} for n, each in enumerate(before)]
    shown = server.send("BatchAssign", program_id="p", visitor_ids=ids, attributes=attributes)
    events = [
        {"visitor_id": visitor, "name": "buy", "value": scale * rng.lognormal(3, 0.5)}
        for visitor, habit, each in zip(ids, before, shown.assignments, strict=True)
        for scale in [SCALES[each.candidate_id]] * rng.poisson(habit)
    ]
    server.send("Track", events=[*events, {"visitor_id": ids[7], "name": "buy", "value": -1e5}])


def same_numbers(found, live):
    live = {name: value for name, value in live.items() if name != "goals"}
    counts = {name: int(live[name]) for name in live if name.endswith("observations")}
    return {name: value for name, value in found.items() if value is not None} == live | counts


def test_an_export_gives_the_live_result(server, cli, analyzed, tmp_path):
    test = {"variants": [{"candidate_id": "big"}, {"candidate_id": "-5%"}], "goals": GOALS}
    server.create(ab_test=test, outcome_window="60s")
    visit(server, "a", 600)
    server.advance(61)
    visit(server, "b", 100)
    server.call("PauseProgram", program_id="p")
    server.call("ResumeProgram", program_id="p", held_silence="HELD_SILENCE_VOID")
    server.restart()
    visit(server, "c", 500)
    server.advance(61)
    visit(server, "d", 50)

    export, parquet, program = (tmp_path / name for name in ("e.csv", "e.parquet", "p.json"))
    program.write_text(json.dumps({"ab_test": test}))
    for path in (export, parquet):
        cli("assignments", "export", "p", "-o", path, "--server", server.address)
    found = analyzed(export, "--program", program)
    live = server.call("GetAbTestResults", program_id="p")
    assert [each["candidate_id"] for each in server.decisions()] == ["big"]
    assert [arm["cause"] for arm in found["arms"]] == [None, "better", None]
    for row, expected in zip(found["comparisons"], live["comparisons"], strict=True):
        assert same_numbers(row, expected), (row, expected)
    for arm, expected in zip(found["arms"], live["arms"], strict=True):
        assert all(map(same_numbers, arm["goals"], expected["goals"]))
    assert found["comparisons"][4]["variance_removed"] > 0.1
    # With no program file, the primary goal is still read as it was live.
    done = cli("analyze", parquet, "--json")
    assert "100 voided visitors" in done.stderr
    assert "add --program" in done.stderr
    assert "50 unresolved visitors" in done.stderr
    [bare] = json.loads(done.stdout)["tests"]
    primaries = {row["candidate_id"]: row for row in bare["comparisons"][::4]}
    assert [primaries["big"], primaries["-5%"]] == found["comparisons"][::4]
    # A ratio is still a ratio. Only its stated cap, which no export holds, is lost.
    goals = [{key: each[key] for key in each.keys() - {"cap_percentile"}} for each in GOALS]
    program.write_text(json.dumps({"ab_test": test | {"goals": goals}}))
    ratio = analyzed(export, "--program", program)["comparisons"][6]
    assert ratio["goal_id"] == "size"
    assert bare["comparisons"][2]["lift"] == ratio["lift"]
    verified = cli("verify", "--database", server.database_url)
    assert verified.returncode == 0, verified.stdout + verified.stderr


def test_visitors_whom_the_end_of_a_test_cut_off_are_uncounted(server, cli, tmp_path):
    server.create(ab_test={"variants": [{"candidate_id": "b"}]}, outcome_window="60s")
    server.assign_all([f"early{n}" for n in range(20)])
    server.advance(61)
    server.assign_all([f"late{n}" for n in range(7)])
    server.call("WithdrawCandidate", program_id="p", candidate_id="b")
    cli("assignments", "export", "p", "-o", tmp_path / "e.csv", "--server", server.address)
    notes = cli("analyze", tmp_path / "e.csv").stderr
    assert "7 uncounted visitors" in notes
    assert "unresolved" not in notes


def test_a_ratios_column_is_split_where_it_names_a_goal(cli, analyzed, tmp_path):
    header = "assignment_id,visitor_hash,position,candidate_id,resolution,numerator_a_per_b_per_c"
    rows = [f"1-{n},v{n},{n},{'b' if n % 2 else 'control'},resolved,6" for n in range(8)]
    path = tmp_path / "export.csv"
    path.write_text("\n".join([f"{header},outcome_c", *(f"{row},2" for row in rows)]))
    for options in ((), ("--goal", "a_per_b"), ("--goal", "numerator_a_per_b_per_c")):
        row = analyzed(path, *options)["comparisons"][0]
        assert (row["goal_id"], row["mean"]) == ("a_per_b", 3)
    path.write_text("\n".join([header, *rows]))
    assert "no column for the denominator" in cli("analyze", path).stderr


def test_a_searchs_export_is_not_taken_for_a_test(server, cli, tmp_path):
    server.create(candidates=["a", "b"])
    server.play("v", [0, 1])
    cli("assignments", "export", "p", "-o", tmp_path / "e.csv", "--server", server.address)
    done = cli("analyze", tmp_path / "e.csv")
    assert (done.returncode, "export of a search" in done.stderr) == (2, True)


def test_an_export_that_was_edited_is_read_or_refused_by_name(cli, analyzed, tmp_path):
    header = "Assignment ID,Visitor Hash,Run,Position,Candidate ID,Resolution,Outcome Bought\n"
    rows = [f"1-{n},a{n},1,{n},{'b' if n % 2 else 'control'},Resolved,{n % 2}\n" for n in range(8)]
    # A resumed export repeats a row, which has been resolved in the meantime.
    early = rows[3].replace("Resolved,1", "unresolved,")
    path = tmp_path / "export.csv"
    path.write_text(header + "".join([*rows[:3], early, *rows[3:]]))
    [row] = analyzed(path)["comparisons"]
    assert (row["observations"], row["control_observations"], row["difference"]) == (4, 4, 1)
    assert "takes no --arm" in cli("analyze", path, "--order", "none").stderr
    path.write_text(header + "".join([*rows[:7], rows[7].replace("Resolved", "done")]))
    assert "row 9, column 'resolution': 'done'" in cli("analyze", path).stderr


@pytest.fixture
def shop(tmp_path):
    rng = np.random.default_rng(0)
    arms, before = rng.integers(2, size=3000), rng.gamma(0.7, 1, 3000)
    orders = rng.poisson(before)
    spend = orders * rng.lognormal(3, 0.4, 3000) * (1 + 0.2 * arms)

    def write(*more):
        rows = zip(*(each.tolist() for each in (arms, spend, orders, before)), strict=True)
        lines = map(csv_line, [("variant", "spend", "orders", "before"), *rows, *more])
        (tmp_path / "shop.csv").write_text("".join(lines), newline="")
        return tmp_path / "shop.csv"

    return write, arms == 1, spend, orders, before


def test_a_files_ratio_and_covariate_give_welchs_test_on_the_adjusted_outcomes(analyzed, shop):
    write, in_variant, spend, orders, before = shop
    adjusted = spend - stats.linregress(before, spend).slope * (before - before.mean())
    ratios = [spend[arm].sum() / orders[arm].sum() for arm in (~in_variant, in_variant)]
    linear = [
        ratio + (spend[arm] - ratio * orders[arm]) / orders[arm].mean()
        for ratio, arm in zip(ratios, (~in_variant, in_variant), strict=True)
    ]
    cases = {
        "--goal spend --covariate before": (adjusted[~in_variant], adjusted[in_variant]),
        "--goal spend/orders": linear,
    }
    for options, (control, variant) in cases.items():
        row = analyzed(write(), *options.split())["comparisons"][0]
        expected = stats.ttest_ind(variant, control, equal_var=False).confidence_interval()
        assert (row["control_mean"], row["mean"]) == pytest.approx((control.mean(), variant.mean()))
        assert (row["difference_low"], row["difference_high"]) == pytest.approx(expected, rel=0.01)
        assert 0 < row["lift_low"] < 0.2 < row["lift_high"]
        replayed = analyzed(write(), *options.split(), "--order", "rows")["comparisons"][0]
        assert replayed["difference"] == pytest.approx(row["difference"])


def test_a_wild_refund_in_a_file_is_cut_and_reported(cli, analyzed, shop):
    write = shop[0]
    clean = analyzed(write(), "--goal", "spend")
    path = write((1, -100_000, 0, 0))
    assert not any(arm["goals"][0]["share_cut"] for arm in clean["arms"])
    for options in ((), ("--cap", "400"), ("--cap-percentile", "99")):
        lift = analyzed(path, "--goal", "spend", *options)["comparisons"][0]["lift"]
        assert lift == pytest.approx(clean["comparisons"][0]["lift"], abs=0.04)
    assert "1, spend: counting each outcome as at least -" in cli("analyze", path).stdout
    uncut = analyzed(path, "--goal", "spend", "--cap-percentile", "100")
    assert uncut["comparisons"][0]["lift"] < -1


def test_a_files_tests_are_each_others_prior(cli, tmp_path):
    def shrunk(others):
        lines = ["test_id,variant,visitors,conversions", "t,control,5000,500", "t,new,5000,600"]
        for number, conversions in enumerate(others):
            lines += [f"{number},control,90000,9000", f"{number},new,90000,{conversions}"]
        (tmp_path / "tests.csv").write_text("\n".join(lines))
        tests = json.loads(cli("analyze", tmp_path / "tests.csv", "--json").stdout)["tests"]
        return tests[0]["comparisons"][0]["shrunk_lift"]

    assert 0 < shrunk([9010, 8990] * 30) < shrunk([]) < shrunk([11_000, 7000] * 30) < 0.2


def test_a_new_test_learns_its_prior_from_those_that_have_ended(server):
    def shrunk(program_id):
        test = {"variants": [{"candidate_id": "b"}], "msprt": {"max_visitors": 400}}
        server.create(program_id, ab_test=test)
        ids = [f"v{n}" for n in range(400)]
        shown = zip(ids, server.assign_all(ids, program_id), strict=True)
        values = {v: int(n % 10 < 5 - 3 * each.control) for n, (v, each) in enumerate(shown)}
        server.report_all(values, program_id)
        results = server.send("GetAbTestResults", program_id=program_id)
        return results.design.past_variants, results.comparisons[0].shrunk_lift

    counts, lifts = zip(*map(shrunk, "pqr"), strict=True)
    assert counts == (0, 1, 2)
    assert lifts[0] < lifts[1] < lifts[2]
    assert server.send("GetAbTestResults", program_id="p").comparisons[0].shrunk_lift == lifts[0]
