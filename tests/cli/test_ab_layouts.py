"""`analyze` on the layouts that people export. Each gives its true counts, or asks."""

import json
import random
import shlex

import pytest

from allocator.engine.ab.monitor import Monitor
from allocator.engine.ab.settings import AbTest, Design
from allocator.files import csv_line

TRUTH = (30, 200, 60, 200)
VISITORS = [(f"u{arm}{i}", arm, int(i < (30, 60)[arm])) for arm in (0, 1) for i in range(200)]
random.Random(0).shuffle(VISITORS)
AB = ("control", "new")


def rows(header, make, visitors=VISITORS):
    return header + "\n" + "".join(csv_line(make(*visitor)) for visitor in visitors)


def numbered(header, make):
    return rows(header, make, [(place, *each) for place, each in enumerate(VISITORS)])


PLAIN = rows("visitor_id,variant,converted", lambda u, a, y: (u, AB[a], y))
# Visitors who do not convert come back more often, so the rate per row is lower.
VISITS = [(u, a, y * (not k)) for u, a, y in VISITORS for k in range(2 if y else 3 + 3 * a)]
DAILY = "1,control,110,20\n1,new,90,22\n2,control,90,10\n2,new,110,38\n"
LAYOUTS = {
    "plain": PLAIN,
    "sorted": rows("variant,converted", lambda u, a, y: (AB[a], y), sorted(VISITORS)),
    "gates": rows("userid,version,retention_7", lambda u, a, y: (u, f"gate_{30 + a}", bool(y))),
    "arm by its values": rows("x,y,bought", lambda u, a, y: (u[-1] in "123", AB[a], y)),
    "test group": rows("user id,test group,converted", lambda u, a, y: (u, ("psa", "ad")[a], y)),
    "only the variant is named": rows("arm,won", lambda u, a, y: (("usual", "new")[a], y)),
    "a flag for the control": rows("is_control,clicked", lambda u, a, y: (1 - a, y)),
    "traits first": numbered(
        "n0,signup_date,age,prior_orders,arm,ok",
        lambda i, u, a, y: (i, 20260101 + i % 9, 20 + i % 41, i % 3, AB[a], y),
    ),
    "visits": rows("session_id,variant,converted", lambda u, a, y: (u, AB[a], y), VISITS),
    "visits by any name": rows("ref,variant,converted", lambda u, a, y: (u, AB[a], y), VISITS),
    "a time or nothing": rows("arm,paid_at", lambda u, a, y: (AB[a], "2026-03-02 10:00" * y)),
    "a last remark": PLAIN + "Prepared for the weekly meeting\n",
    "two encodings": PLAIN.replace("new", "cre\u0300me", 9).replace("new", "crème"),
    "unassigned": PLAIN + "u9,(not set),1\n",
    "by arm": "Variation,Users,Orders,Revenue\nOriginal,200,30,912.5\nB,200,60,1700\nAll,400,90,\n",
    "by day": "day,variant,visitors,conversions\n" + DAILY,
    "by segment": "arm,device,sessions,orders\nA,phone,150,20\nA,desk,50,10\nA,All,200,30\n"
    "B,phone,120,35\nB,desk,80,25\nB,All,200,60\n",
    "unknown words": "Seite;Aufrufe;Treffer\nalt;200;30\nneu;200;60\n",
    "rates": "variant,visitors,conversion rate\ncontrol,200,15\nnew,200,30\n",
    "failures": "group,converted,not_converted\ncontrol,30,170\nnew,60,140\n",
    "group by": "variant,converted,count(*)\nA,0,170\nA,1,30\nB,0,140\nB,1,60\n",
    "side by side": "day,control_users,control_orders,new_users,new_orders\n1,110,20,90,22\n"
    "2,90,10,110,38\n",
    "named running totals": "day,arm,cumulative users,signups\n1,A,90,9\n1,B,90,20\n2,A,200,30\n"
    "2,B,200,60\n",
    "a total with words of its own": "Variant,Users,Sessions,Avg. duration,Orders\n"
    "0,200,260,00:02:31,30\n1,200,250,00:02:40,60\n,400,510,00:02:35,90\n",
    "people before impressions": "Ad set,Results,Impressions,Reach\nA,30,500,200\nB,60,900,200\n",
    "by event": "Variant,Event name,Total users,Event count\nA,session_start,200,310\n"
    "B,session_start,200,290\nB,purchase,60,66\nA,scroll,90,400\nA,purchase,30,31\n",
    "by day and metric": "day,arm,metric,value\n1,A,users,110\n1,A,orders,20\n1,B,users,90\n"
    "1,B,orders,22\n2,A,users,90\n2,A,orders,10\n2,B,users,110\n2,B,orders,38\n",
    "by goal": "arm,goal,visitors,conversions\nA,order,200,30\nA,video,200,70\nB,order,200,60\n"
    "B,video,200,75\n",
    "mysql": "+---+----------------+---------------------------+\n"
    "| g | SUM(converted) | COUNT(DISTINCT e.user_id) |\n"
    "+---+----------------+---------------------------+\n"
    "| A |             30 |                       200 |\n"
    "| B |             60 |                       200 |\n"
    "+---+----------------+---------------------------+\n2 rows in set (0.04 sec)\n",
    "sql server": "Variant    Visitors Orders\n---------- -------- ------\n"
    "Old basket      200     30\nNew basket      200     60\n\n(2 rows affected)\n",
    "duckdb": "┌─────────┬──────────────┬────────┐\n│   arm   │ count_star() │ orders │\n"
    "│ varchar │    int64     │ int128 │\n├─────────┼──────────────┼────────┤\n"
    "│ control │          200 │     30 │\n│ new     │          200 │     60 │\n"
    "└─────────┴──────────────┴────────┘\n",
    "a client's nulls for ids": rows(
        "user_id,arm,paid", lambda u, a, y: (u if y else "[NULL]", AB[a], y)
    ),
    "a report": "# Site\n# March\n\nDate,Experiment variant,Sessions,Total users,Key events\n"
    ",,700,380,90,Grand total\n20260302,Original,150,90,10\n20260301,Original,200,110,20\n"
    "20260301,Variant 1,150,90,22\n20260302,Variant 1,200,110,38\n\nNth day,Users\n0,200\n1,200\n",
}


@pytest.fixture
def analyze(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        (tmp_path / "a test.csv").write_text(text)
        return cli("analyze", "a test.csv", "--json", *options)

    return run


def only_test(done):
    assert done.returncode == 0, done.stderr
    [test] = json.loads(done.stdout)["tests"]
    return test


def counts(done):
    control, variant = (arm["goals"][0] for arm in only_test(done)["arms"])
    return control["total"], control["observations"], variant["total"], variant["observations"]


def offered(cli, done):
    """Run each command that a refusal prints."""
    assert (done.returncode, done.stdout) == (2, "")
    commands = [shlex.split(line) for line in done.stderr.splitlines() if "  allocator " in line]
    return [cli(*command[1:]) for command in commands]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_true_counts_with_no_option(analyze, layout):
    assert counts(analyze(LAYOUTS[layout])) == TRUTH


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        (PLAIN + "x,new,n/a\n", [TRUTH, (30, 200, 60, 201)]),
        (PLAIN + "x,,1\n", [TRUTH]),
        (
            "day,arm,users,orders\n1,A,90,9\n1,B,90,20\n2,A,200,30\n2,B,200,60\n",
            [TRUTH, (39, 290, 80, 290)],
        ),
        (rows("arm,p,q", lambda u, a, y: (AB[a], y, 1 - y)), [TRUTH, (170, 200, 140, 200)]),
        (
            rows(
                "arm,age,state", lambda u, a, y: (AB[a], 1, ("left", "paid")[y]), sorted(VISITORS)
            ),
            [TRUTH, (170, 200, 140, 200), (200, 200, 200, 200)],
        ),
        ("arm,event,users\nA,saw,200\nA,paid,30\nB,saw,200\nB,paid,60\n", [TRUTH]),
        (
            "arm,event,users,orders\nA,gig,150,20\nA,play,50,10\nB,gig,120,35\nB,play,80,25\n",
            [TRUTH],
        ),
    ],
    ids=[
        "a gap",
        "no arm",
        "running totals",
        "two unknown goals",
        "an outcome in words",
        "no event for entering",
        "events that are segments",
    ],
)
def test_a_file_in_doubt_gets_a_working_command_for_each_reading(cli, analyze, text, readings):
    assert list(map(counts, offered(cli, analyze(text)))) == readings


def test_gaps_in_one_arm_are_called_one_sided(analyze):
    gaps = "".join(f"x{i},new,\n" for i in range(12))
    assert "one-sided, with 12 of 12" in analyze(PLAIN + gaps, "--missing", "skip").stderr
    even = gaps.replace("new", "control", 6)
    assert "one-sided" not in analyze(PLAIN + even, "--missing", "skip").stderr


def test_a_small_finished_test_gets_one_look_and_shows_both_sizes(cli, analyze):
    test = only_test(analyze("arm,visitors,conversions\ncontrol,40,4\nnew,40,24\n"))
    assert not test["sequential"]
    assert test["comparisons"][0]["p_value"] == pytest.approx(4.2e-6, rel=0.02)
    shown = cli("analyze", "a test.csv").stdout
    assert all(part in shown for part in ("4 of 40", "24 of 40", "'control' as the control"))
    replayed = only_test(analyze("arm,n,hits\ncontrol,40,4\nnew,40,24\n", "--order", "rows"))
    assert replayed["endings"][0]["cause"] == "better"
    replayed = only_test(analyze("arm,n,hits\ncontrol,40,4\nnew,40,14\n", "--order", "rows"))
    assert (replayed["endings"], replayed["at_one_look"][0]["cause"]) == ([], "better")


def test_rows_sorted_by_arm_are_never_an_order_of_time(analyze):
    text = "arm,won\n" + "".join(f"{arm},{int(i % 500 < 50)}\n" for arm in AB for i in range(500))
    for options in ((), ("--order", "rows")):
        test = only_test(analyze(text, *options))
        assert (test["sequential"], test["endings"]) == (False, [])


def test_a_console_table_with_hidden_rows_is_refused(analyze):
    done = analyze(LAYOUTS["duckdb"].replace("└", "│ 90 rows (2 shown)     3 columns │\n└"))
    assert done.returncode == 2
    assert "only a part of its table" in done.stderr


def test_a_rates_lift_is_never_said_to_be_below_a_total_loss(analyze):
    text = (
        "arm,n,orders,bounces,errors,refunds,crashes,complaints,cancels,unsubscribes\n"
        "A,2480,74,8,5,12,5,5,5,5\nB,2476,118,9,9,15,9,9,9,9\n"
    )
    lows = [row.get("lift_low") for row in only_test(analyze(text))["comparisons"]]
    assert lows[0] > 0
    assert all(low is None or low >= -1 for low in lows)


@pytest.mark.parametrize(
    "form",
    [
        "2026-03-{day:02} 10:{minute:02}",
        "2026-03-{day:02} 10:{minute:02}:00.123 +0100",
        "3/{day}/26 1:{minute:02} PM",
    ],
)
def test_a_replay_by_time_is_the_live_monitors_whatever_the_order_of_rows(analyze, form):
    draw = random.Random(1).random
    visitors = [(arm := int(draw() < 0.5), int(draw() < 0.2 + 0.2 * arm)) for _ in range(1500)]
    settings = AbTest.parse({"variants": [{"candidate_id": "new"}]})
    monitor = Monitor(settings, Design(), keep_watching=True)
    stops = [n for n, (arm, y) in enumerate(visitors, 1) if monitor.observe(arm, [y])]
    lines = [
        f"{AB[arm]},{form.format(day=1 + i // 60, minute=i % 60)},{y}\n"
        for i, (arm, y) in enumerate(visitors)
    ]
    test = only_test(analyze("variant,timestamp,converted\n" + "".join(sorted(lines))))
    assert [ending["time"] for ending in test["endings"]] == stops != []
    [live] = monitor.results().comparisons
    assert test["comparisons"][0]["p_value"] == pytest.approx(live.p_value)


def test_the_direction_comes_from_the_name_and_an_option_turns_it(analyze):
    text = PLAIN.replace("converted", "unsubscribed")
    assert only_test(done := analyze(text))["endings"][0]["cause"] == "worse"
    assert "lower is better" in done.stderr
    assert only_test(analyze(text, "--higher-is-better"))["endings"][0]["cause"] == "better"


def test_visitors_who_saw_both_arms_get_one_warning(analyze):
    done = analyze(PLAIN + "".join(f"u0{i},new,1\n" for i in range(90)))
    assert counts(done) == TRUTH
    assert [line for line in done.stderr.splitlines() if "90" in line] == [
        done.stderr.split("\n")[0]
    ]
    assert "90 visitors saw both arms" in done.stderr


def test_a_visitors_amounts_are_summed_unless_they_are_copies(analyze):
    start = "user_id,arm,revenue\nx,A,5\ny,B,2\nz,B,0\n"
    assert counts(analyze(start + "x,A,2.5\ny,B,2\n")) == (7.5, 1, 4, 2)
    assert counts(analyze(start + "x,A,5\ny,B,2\n")) == (5, 1, 2, 2)


def test_means_and_sds_give_the_result_of_their_visitors(analyze):
    values = [[1, 2, 3, 4, 5, 6, 7], [4, 6, 8, 10, 12, 14, 16]]
    each = "".join(f"{AB[arm]},{value}\n" for arm in (0, 1) for value in values[arm])
    sd = (28 / 6) ** 0.5
    summed = analyze(f"arm,n,mean,sd\ncontrol,7,4,{sd}\nnew,7,10,{2 * sd}\n")
    [ours], [theirs] = (
        only_test(d)["comparisons"] for d in (summed, analyze("arm,spend\n" + each))
    )
    assert ours["p_value"] == pytest.approx(theirs["p_value"])


def test_one_file_for_each_arm(cli, tmp_path):
    paths = [tmp_path / f"march-{name}.csv" for name in ("new", "control")]
    for arm, path in zip((1, 0), paths, strict=True):
        own = [each for each in VISITORS if each[1] == arm]
        path.write_text(rows("visitor_id,converted", lambda u, a, y: (u, y), own))
    assert counts(done := cli("analyze", *paths, "--json")) == TRUTH
    assert only_test(done)["arms"][1]["candidate_id"] == "new"
    paths[0].write_text(paths[0].read_text().replace("u1", "u0"))
    assert counts(offered(cli, cli("analyze", *paths, "--json"))[0]) == TRUTH
