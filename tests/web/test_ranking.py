"""The running candidates of a search, as the pages and the command line show them."""

import csv
import io
import re

import numpy as np
import pytest

from allocator import units
from tests.web.reading import line, links, words
from tests.web.test_pages import NUMERIC

DAY = 86_400
RATES = {"control": 0.2, "a": 0.35, "b": 0.9, "c": 0, "d": 0.23}
VISITORS = [f"v{number}" for number in range(900)]


def ranked(reply):
    return re.findall(r'<tbody data-key="([^"]*)"', reply.text)


def start_lift_search(server, rates, **search):
    """Four candidates at a split of 1:2. Returns each arm's conversions and visitors."""
    prior = {"lift": {"spread": 0.3}}
    search |= {"prior": prior, "target": {"lift": 0.05}, "max_running": 4, "candidate_cost": 50}
    program = {"program_id": "p", "outcome_window": f"{DAY}s", "search": search}
    server.call("CreateProgram", program=program)
    server.submit(list("abcd"))
    arms = {name: [] for name in rates}
    for visitor, shown in zip(VISITORS, server.assign_all(VISITORS), strict=True):
        arms["control" if shown.control else shown.candidate_id].append(visitor)
    converted, counts = {}, {}
    for name, own in arms.items():
        # Each arm's first visitor stays silent, so no conversion is counted within the window.
        chosen = [v for n, v in enumerate(own) if int((n + 1) * rates[name]) > int(n * rates[name])]
        converted |= dict.fromkeys(chosen, 1)
        counts[name] = len(chosen), len(own)
    server.report_all(converted)
    return counts


def test_arrived_conversions_are_shown_as_provisional_before_any_is_counted(server, http):
    counts = start_lift_search(server, RATES)
    reply = http.get("/programs/p")
    assert (ranked(reply)[0], ranked(reply)[-1], "polyline" in reply.text) == ("b", "c", False)
    assert "Running 4 Provisional" in words(reply)
    assert f"{server.status().resting} resting" in words(reply)
    assert f"Baseline {units.rate(server.status().baseline)} measured" in words(reply)
    assert re.search(r"b Resting .* c Resting", words(reply))

    def arm(name):
        converted, visitors = counts[name]
        return f"{units.rate(converted / visitors)} {converted} of {visitors}"

    for name in "abcd":
        assert f"{arm(name)} {arm('control')}" in words(reply)
    own = words(http.get("/programs/p/candidate?id=b"))
    assert f"Its rate {arm('b')} Control {arm('control')}" in own
    assert "would make it a discovery" in own
    assert "Its conversions 0 against the control\u2019s 0, from 2 times the traffic" in own
    assert "would reject it" in words(http.get("/programs/p/candidate?id=c"))
    listed = rf"b Running Resting b \+\S+ provisionally, from {counts['b'][1]} visitors"
    assert re.search(listed, words(http.get("/programs/p/candidates")))


@pytest.mark.parametrize(
    ("order", "figure"), [("best", r"(\S+)% provisionally"), ("visitors", r"from (\d+) visitors")]
)
def test_the_list_is_in_the_order_of_the_figures_that_it_shows(server, http, order, figure):
    start_lift_search(server, RATES)
    said = words(http.get("/programs/p/candidates", params={"order": order}))
    shown = list(map(float, re.findall(figure, said)))
    assert (len(shown), shown) == (4, sorted(shown, reverse=True))


def test_a_fall_ranks_the_lowest_rate_first(server, http):
    start_lift_search(server, RATES, lower_is_better=True)
    reply = http.get("/programs/p")
    assert (ranked(reply)[0], ranked(reply)[-1]) == ("c", "b")
    assert "c Resting -" in words(reply)
    assert "would make it a discovery" in words(http.get("/programs/p/candidate?id=c"))


def test_a_path_is_level_at_the_target_whatever_the_split(server, http):
    """A candidate that is 75% better than its control leads, though it has fewer conversions."""
    start_lift_search(server, RATES)
    reply = http.get("/programs/p?chart=a")
    assert line(reply, "provisional")[-1, 1] < line(reply, "zero")[0, 1]

    server.advance(DAY + 1)
    reply = http.get("/programs/p/candidate?id=b")
    x, y = line(reply, "series")[-1]
    assert y < np.interp(x, *line(reply, "accept").T)
    assert y < line(reply, "zero")[0, 1]
    assert "Provisional" not in words(reply)
    assert "from 2 times the traffic" in words(reply)
    [(shown, _), (_, in_the_log)] = re.findall(r"Visitors (\d+)|(\d+) visitors", words(reply))
    assert shown == in_the_log
    rows = csv.DictReader(io.StringIO(http.get("/programs/p/decisions.csv").text))
    assert {row["policy_control_ratio"] for row in rows} == {"2"}


def test_a_search_that_states_only_its_target_says_what_was_chosen(server, http):
    server.call("CreateProgram", program={"program_id": "p", "search": {"target": {"lift": 0.1}}})
    server.submit(list("abcdefghi"))
    server.maintain()
    server.assign_all(VISITORS[:50])
    said = words(http.get("/programs/p"))
    assert "Control 25% of its visitors shared by all candidates" in said
    assert "Baseline" not in said
    assert "sceptical, until it is learned" in said


def test_the_command_line_shows_the_same(server, cli):
    def run(*arguments):
        return " ".join(cli(*arguments, "--server", server.address).stdout.split())

    counts = start_lift_search(server, RATES)
    own, control = (counts[name][0] / counts[name][1] for name in ("b", "control"))
    first = run("candidates", "list", "p", "--state", "running", "--limit", 1)
    assert re.search(rf"b running, resting .* provisional .* {own:.1%} vs {control:.1%}", first)
    assert first.count("running") == 1
    described = run("candidates", "get", "p", "b")
    assert f"its rate {units.rate(own)}, from {counts['b'][0]} conversions so far" in described
    program, status = run("programs", "get", "p"), server.status()
    assert (
        f"baseline {units.rate(status.baseline)}, measured running at once up to 4 candidates,"
        in program
    )
    assert f"resting {status.resting} of those running" in program
    server.advance(DAY + 1)
    [decision] = server.decisions(candidate_id="b")
    visitors = re.search(r"after ([\d,]+) visitors", decision["summary"])[1]
    assert f"after {visitors} visitors (its control's included)" in run("decisions", "list", "p")
    described = run("candidates", "get", "p", "b")
    assert f"visitors {visitors}, including its part of the control's" in described


@pytest.mark.parametrize(
    ("search", "values"),
    [
        ({}, (0, 1)),
        ({"target": {"below": 0.5}}, (1, 0)),
        ({"prior": NUMERIC, "target": {"above": 10}}, (8, 12)),
    ],
    ids=["above", "below", "numeric"],
)
def test_the_leaders_come_first_and_all_on_request(server, http, search, values):
    ids = [f"c{number}" for number in range(30)]
    server.create(candidates=ids, search=search | {"max_running": 30, "fixed_sample": {"size": 50}})
    shown = dict(zip(VISITORS, server.assign_all(VISITORS[:30]), strict=False))
    visitor_of = {each.candidate_id: visitor for visitor, each in shown.items()}
    server.report_all({visitor_of["c3"]: values[0], visitor_of["c27"]: values[1]})
    reply = http.get("/programs/p")
    assert (ranked(reply)[:2], len(ranked(reply))) == (["c27", "c3"], 20)
    assert "rovisional" not in words(reply)
    assert "/programs/p?all=1" in links(reply)
    assert sorted(ranked(http.get("/programs/p?all=1"))) == sorted(ids)

    bars = re.findall(r'class="target" x1="([\d.]+)%".*?<circle cx="([\d.]+)%"', reply.text)
    is_right_of_target = [float(middle) > float(target) for target, middle in bars]
    assert is_right_of_target == [values[1] > values[0], values[0] > values[1]]
