"""A/B programs and confirmations, through a real server."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from allocator.v1.program_pb2 import WARNING_KIND_SAMPLE_RATIO_MISMATCH
from tests.harness import refused

WINDOW_SECONDS = 3600
INFERENCE = {"p_value", "q_value", "difference_low", "difference_high"}


@pytest.fixture(autouse=True)
def _fixed_salt(monkeypatch):
    monkeypatch.setattr("allocator.service.programs.secrets.token_bytes", bytes)


class Site:
    """Sends new visitors to a program, and keeps its own record of what they saw and did."""

    def __init__(self, server, program_id="p"):
        self.server, self.program_id = server, program_id
        self.random = random.Random(0)
        self.arms = {}
        self.outcomes = {}

    def create(self, variants=("b",), **settings):
        """A variant is an id, or an id and a weight."""
        pairs = ((each, 1) if isinstance(each, str) else each for each in variants)
        listed = [{"candidate_id": name, "payload": name, "weight": w} for name, w in pairs]
        self.server.create(self.program_id, ab_test={"variants": listed, **settings})
        return self

    def assign(self, count):
        """The arm of each visitor who enters an experiment."""
        visitors = [f"v{len(self.arms) + index}" for index in range(count)]
        answers = self.server.assign_all(visitors, self.program_id)
        for visitor, answer in zip(visitors, answers, strict=True):
            self.arms[visitor] = "control" if answer.control else answer.candidate_id
        return {visitor: self.arms[visitor] for visitor in visitors if self.arms[visitor]}

    def report(self, values, goal_id=""):
        assert set(self.server.report_all(values, self.program_id, goal_id)) <= {"RECORDED"}
        self.outcomes.setdefault(goal_id, {}).update(values)

    def visit(self, count, rates=None, **rates_by_goal):
        arms = self.assign(count)
        for goal_id, goal_rates in (rates_by_goal or {"": rates}).items():
            draws = {v: int(self.random.random() < goal_rates[arm]) for v, arm in arms.items()}
            self.report(draws, goal_id)

    def visit_until(self, decisions, rates=None, **rates_by_goal):
        while len(log := self.server.decisions(self.program_id)) < decisions:
            assert len(self.arms) < 20_000, log
            self.visit(500, rates, **rates_by_goal)
        return log

    def results(self, **fields):
        return self.server.call("GetAbTestResults", program_id=self.program_id, **fields)

    def history(self, goal_id=""):
        """Each visitor's arm and outcome, in assignment order."""
        return [(self.arms[visitor], value) for visitor, value in self.outcomes[goal_id].items()]

    def values(self, arm, goal_id=""):
        return [value for seen, value in self.history(goal_id) if seen == arm]

    @property
    def mismatched(self):
        warnings = self.server.status(self.program_id).warnings
        return WARNING_KIND_SAMPLE_RATIO_MISMATCH in [warning.kind for warning in warnings]


@pytest.fixture
def site(server):
    return Site(server)


def ending(decision):
    return (
        decision["candidate_id"],
        decision["verdict"].removeprefix("VERDICT_"),
        decision["cause"].removeprefix("DECISION_CAUSE_"),
    )


def evidence_size(decision):
    return int(decision["observations"]) + int(decision["comparison"]["control_observations"])


@pytest.mark.parametrize(
    ("rule", "rate", "verdict", "cause"),
    [
        ({}, 0.4, "DISCOVERED", "BETTER"),
        ({}, 0.05, "REJECTED", "WORSE"),
        ({"msprt": {"max_visitors": 700}}, 0.2, "REJECTED", "INCONCLUSIVE"),
        ({"miller": {"lift": 0.5}}, 0.4, "DISCOVERED", "BETTER"),
        ({"miller": {"lift": 0.5}}, 0.05, "REJECTED", "INCONCLUSIVE"),
        ({"miller": {"lift": 0.5, "two_sided": True}}, 0.05, "REJECTED", "WORSE"),
        ({"girshick": {"baseline": 0.2, "lift": 0.5}}, 0.4, "DISCOVERED", "BETTER"),
        ({"girshick": {"baseline": 0.2, "lift": 0.5}}, 0.05, "REJECTED", "WORSE"),
        ({"fixed_horizon": {"baseline": 0.2, "lift": 0.5}}, 0.4, "DISCOVERED", "BETTER"),
        ({"fixed_horizon": {"baseline": 0.2, "lift": 0.5}}, 0.05, "REJECTED", "WORSE"),
        ({"fixed_horizon": {"visitors_per_arm": 200}}, 0.2, "REJECTED", "INCONCLUSIVE"),
    ],
)
def test_every_rule_reaches_its_verdict(server, site, rule, rate, verdict, cause):
    [decision] = site.create(**rule).visit_until(1, {"control": 0.2, "b": rate})
    assert ending(decision) == ("b", verdict, cause)
    seen = [value for arm, value in site.history()[: evidence_size(decision)] if arm == "b"]
    assert (int(decision["observations"]), decision["total"]) == (len(seen), sum(seen))
    assert site.results()["finished"]
    late = server.assign("late")
    assert (late["payload"], late["reason"]) == ("default", "ASSIGNMENT_REASON_TEST_ENDED")


def test_miller_stops_at_the_very_visitor_who_gives_the_published_lead(site):
    [decision] = site.create(miller={"lift": 0.5}).visit_until(1, {"control": 0.2, "b": 0.4})
    design = site.results()["design"]["miller"]
    assert (design["max_conversions"], design["lead"]) == ("170", "26")
    leads = np.cumsum([value if arm == "b" else -value for arm, value in site.history()])
    assert evidence_size(decision) == np.argmax(leads == 26) + 1


def test_girshick_assigns_in_pairs_and_stops_at_its_barrier(site):
    site.create(girshick={"baseline": 0.1, "lift": 0.2})
    [decision] = site.visit_until(1, {"control": 0.1, "b": 0.3})
    arms = [arm for arm, _ in site.history()]
    assert all(first != second for first, second in zip(arms[::2], arms[1::2], strict=True))
    leads = np.cumsum(np.subtract(site.values("b"), site.values("control")))
    assert evidence_size(decision) == 2 * (np.argmax(leads == 14) + 1)


def test_a_fixed_horizon_says_nothing_before_its_size(server, site):
    site.create(fixed_horizon={"visitors_per_arm": 300})
    rates = {"control": 0.1, "b": 0.6}
    site.visit(500, rates)
    results = site.results()
    [early] = results["comparisons"]
    assert early["difference"] > 0.4
    assert not INFERENCE & early.keys()
    assert not early["significant"]
    assert not server.decisions()
    assert results["arms"][1]["progress"] == min(len(site.values(arm)) for arm in rates) / 300

    [decision] = site.visit_until(1, rates)
    counts = Counter(site.history()[: evidence_size(decision)])
    table = np.array([[counts[arm, value] for value in (0, 1)] for arm in rates])
    assert table.sum(axis=1).min() == 300
    expected = stats.chi2_contingency(table, correction=False).pvalue
    assert decision["comparison"]["p_value"] == pytest.approx(expected, rel=1e-6, abs=0)


def test_weights_set_the_shares_before_and_after_a_variant_ends(server, site):
    site.create([("b", 1), ("c", 4), ("d", 3)], control_weight=2)

    def fits(arms, **weights):
        counts = Counter(arms.values())
        expected = np.array([*weights.values()]) * len(arms) / sum(weights.values())
        return stats.chisquare([counts[arm] for arm in weights], expected).pvalue > 0.01

    before = site.assign(2000)
    assert fits(before, control=2, b=1, c=4, d=3)
    server.call("WithdrawCandidate", program_id="p", candidate_id="c")
    assert list(map(ending, server.decisions())) == [("c", "WITHDRAWN", "WITHDRAWN")]
    assert fits(site.assign(2000), control=2, b=1, d=3)
    shown = [answer.payload.string_value for answer in server.assign_all(before)]
    assert shown == [arm if arm in ("b", "d") else "default" for arm in before.values()]


@pytest.mark.parametrize(
    ("correction", "method"), [("UNSPECIFIED", "by"), ("BENJAMINI_HOCHBERG", "bh")]
)
def test_q_values_treat_the_primary_goal_apart(server, site, correction, method):
    goals = [{"goal_id": name} for name in ("buy", "click", "share")]
    site.create(["b", "c"], goals=goals, msprt={"correction": f"CORRECTION_{correction}"})
    site.visit(
        2000,
        buy={"control": 0.2, "b": 0.22, "c": 0.2},
        click={"control": 0.3, "b": 0.6, "c": 0.4},
        share={"control": 0.3, "b": 0.3, "c": 0.1},
    )
    rows = site.results()["comparisons"]
    for primary in (True, False):
        family = [row for row in rows if (row["goal_id"] == "buy") == primary]
        expected = stats.false_discovery_control([row["p_value"] for row in family], method=method)
        assert [row["q_value"] for row in family] == pytest.approx(expected, rel=1e-9, abs=0)
    for row in rows:
        values = site.values(row["candidate_id"], row["goal_id"])
        assert row["mean"] == pytest.approx(np.mean(values))
        assert row["significant"] == (row["difference_low"] * row["difference_high"] > 0)
    significant = {(row["candidate_id"], row["goal_id"]) for row in rows if row["significant"]}
    assert significant >= {("b", "click"), ("c", "share")}
    assert not server.decisions(), "only the primary goal or a guardrail stops a variant"


@pytest.mark.parametrize("rule", [{}, {"fixed_horizon": {"visitors_per_arm": 100_000}}])
def test_a_guardrail_stops_only_the_harmful_variant(site, rule):
    goals = [{"goal_id": "buy"}, {"goal_id": "error", "lower_is_better": True, "guardrail": True}]
    [decision] = site.create(["harmful", "safer"], goals=goals, **rule).visit_until(
        1,
        buy={"control": 0.2, "harmful": 0.22, "safer": 0.2},
        error={"control": 0.3, "harmful": 0.5, "safer": 0.02},
    )
    assert ending(decision) == ("harmful", "REJECTED", "GUARDRAIL")
    assert decision["comparison"]["goal_id"] == "error"
    assert decision["comparison"]["difference_low"] > 0
    assert site.results()["comparisons"][3]["significant"]
    assert set(site.assign(100).values()) == {"control", "safer"}


def test_a_cap_keeps_one_huge_order_from_hiding_a_winner(server):
    for program_id, cap in (("capped", {"cap": 100}), ("raw", {"cap_percentile": 100})):
        site = Site(server, program_id).create(goals=[{"goal_id": "spend", "numeric": True} | cap])
        arms = site.assign(1500)
        spend = {v: site.random.gauss(60 if arm == "b" else 50, 10) for v, arm in arms.items()}
        spend[next(visitor for visitor, arm in arms.items() if arm == "control")] = 1e7
        site.report(spend)
        [row] = site.results()["comparisons"]
        counted = site.values("control")[: int(row["control_observations"])]
        assert row["control_mean"] == pytest.approx(np.minimum(counted, cap.get("cap", 1e7)).mean())
    assert list(map(ending, server.decisions("capped"))) == [("b", "DISCOVERED", "BETTER")]
    assert not server.decisions("raw")


@pytest.mark.parametrize(("visitors", "value"), [(0, 0), (1, 1), (300, 0), (300, 1), (300, 0.1)])
def test_too_little_data_gives_no_number(server, site, visitors, value):
    site.create(goals=[{"goal_id": "goal", "numeric": value == 0.1}])
    if visitors:
        site.report(dict.fromkeys(site.assign(visitors), value))
    results = site.results()
    [row] = results["comparisons"]
    assert int(row["observations"]) + int(row["control_observations"]) == visitors
    assert not INFERENCE & row.keys()
    assert not row["significant"]
    assert not server.decisions()
    # Proto JSON spells these as text.
    assert not any(word in json.dumps(results) for word in ("NaN", "Infinity"))


def test_conversions_wait_for_the_silence_before_them(server, site):
    """At equal rates, a variant whose conversions come first must not win on them."""
    arms = site.create().assign(2000)
    converted = [visitor for visitor in arms if site.random.random() < 0.3]
    for arm in ("b", "control"):
        site.report({visitor: 1 for visitor in converted if arms[visitor] == arm})
        assert not site.results()["comparisons"][0]["significant"]
    server.advance(WINDOW_SECONDS + 1)
    summaries = [arm["goals"][0] for arm in site.results()["arms"]]
    assert sum(int(each["observations"]) for each in summaries) == 2000
    assert sum(each["total"] for each in summaries) == len(converted)
    assert not server.decisions()


@pytest.mark.parametrize("lost", [0, 0.6])
def test_a_95_5_split_raises_an_alarm_only_if_it_loses_reports(server, site, lost):
    site.create([("b", 5)], control_weight=95)
    for _ in range(2):
        arms = site.assign(2000)
        kept = [v for v, arm in arms.items() if arm == "control" or site.random.random() >= lost]
        site.report({visitor: int(site.random.random() < 0.1) for visitor in kept})
        server.advance(WINDOW_SECONDS + 1)
    assert site.mismatched == bool(lost)


@pytest.mark.parametrize(
    "rule",
    [
        {},
        {"miller": {"lift": 0.3}},
        {"girshick": {"baseline": 0.2, "lift": 0.05}},
        {"fixed_horizon": {"visitors_per_arm": 400}},
    ],
)
def test_a_restart_mid_test_changes_nothing(server, rule):
    rates = {"control": 0.2, "b": 0.4}
    stories = []
    # Both are created first, or the second would shrink its lift by the result of the first.
    sites = {name: Site(server, name).create(**rule) for name in ("steady", "restarted")}
    for program_id, site in sites.items():
        site.visit(201, rates)
        # A restart must keep a half-made pair, and outcomes that wait behind a missing one.
        first, *others = site.assign(100)
        site.report(dict.fromkeys(others, 0))
        if program_id == "restarted":
            server.restart()
        midway = site.results()
        assert not midway["finished"]
        site.report({first: 1})
        stories.append((midway, site.visit_until(1, rates), site.results(), site.arms))
    assert stories[0] == stories[1]


def test_a_promoted_winner_does_not_change_the_control_of_the_rest(server, site):
    site.create(["b", "c"]).visit_until(1, {"control": 0.2, "b": 0.5, "c": 0.2})
    server.call("PromoteCandidate", program_id="p", candidate_id="b")
    visitors = ["new" + visitor for visitor in site.arms][:100] + list(site.arms)[:100]
    shown = {(each.candidate_id, each.payload.string_value) for each in server.assign_all(visitors)}
    assert shown == {("control", "default"), ("c", "c"), ("", "b")}


def test_impossible_settings_are_refused(site):
    with refused("INVALID_ARGUMENT", "equal weights"):
        site.create([("b", 2)], miller={"lift": 0.1})
    with refused("INVALID_ARGUMENT", "raise the lift"):
        site.create(miller={"lift": 1e-6})


def discover(server):
    """Makes "lucky" the search's second decision, and returns the visitors who saw it."""
    server.create(candidates=["poor", "lucky"])
    server.play("early", [0])
    server.play("lucky", [1, 1, 1, 1])
    return [f"lucky{index}" for index in range(4)]


@pytest.mark.parametrize(
    ("rate", "verdict", "cause", "state"),
    [
        (0.6, "DISCOVERED", "BETTER", "CONFIRMED"),
        (0.3, "REJECTED", "INCONCLUSIVE", "NOT_CONFIRMED"),
    ],
)
def test_a_discovery_is_confirmed_on_fresh_visitors(server, site, rate, verdict, cause, state):
    discoverers = discover(server)
    lucky = {"program_id": "p", "candidate_id": "lucky"}
    for _ in range(2):
        started = server.call("ConfirmCandidate", max_visitors=1500, **lucky)
        assert started["confirmation"] == "CONFIRMATION_STATE_RUNNING"
    server.advance(WINDOW_SECONDS + 1)
    server.restart()
    assert not any(answer.assignment_id for answer in server.assign_all(discoverers))
    assert server.assign("early0")["candidate_id"] == "lucky"
    server.report("early0", 0)

    _, discovery, confirmation = site.visit_until(3, {"control": 0.3, "lucky": rate})
    assert ending(confirmation) == ("lucky", verdict, cause)
    assert confirmation["confirms_sequence"] == discovery["sequence"] == "2"
    assert site.results(candidate_id="lucky")["comparisons"] == [confirmation["comparison"]]
    candidate = server.call("GetCandidate", **lucky)
    assert candidate["confirmation"] == f"CONFIRMATION_STATE_{state}"
    assert candidate["state"] == "CANDIDATE_STATE_DISCOVERED"
    assert candidate["evidence"]["observations"] == "4"
    status = server.status()
    assert (status.discovered, status.rejected, status.running) == (1, 1, 0)


def test_a_confirmation_shares_traffic_with_the_search_and_can_be_stopped(server):
    discover(server)
    with refused("FAILED_PRECONDITION", "not discovered"):
        server.call("ConfirmCandidate", program_id="p", candidate_id="poor")
    server.submit(["next"])
    server.call("ConfirmCandidate", program_id="p", candidate_id="lucky", traffic_share=0.8)
    answers = server.assign_all([f"v{index}" for index in range(100)])
    shown = Counter(answer.candidate_id for answer in answers)
    assert shown.keys() == {"lucky", "next"}
    assert 68 <= shown["lucky"] <= 92
    for answer in answers:
        assert (answer.payload.string_value == "default") == answer.control

    stopped = server.call("WithdrawCandidate", program_id="p", candidate_id="lucky")
    assert stopped["confirmation"] == "CONFIRMATION_STATE_NOT_CONFIRMED"
    assert stopped["state"] == "CANDIDATE_STATE_DISCOVERED"
    assert server.decisions()[-1]["confirms_sequence"] == "2"


def test_one_batch_reports_several_goals_of_one_visitor(api):
    goals = [{"goal_id": "click"}, {"goal_id": "buy"}]
    api.create(ab_test={"variants": [{"candidate_id": "b"}], "goals": goals})
    api.assign("v")
    outcomes = [{"visitor_id": "v", "value": 1} | goal for goal in goals]
    api.call("BatchReportOutcomes", program_id="p", outcomes=outcomes)
    assert [api.report("v", 1, **goal) for goal in goals] == ["DUPLICATE"] * 2


def test_a_confirmation_listens_for_its_searchs_event(server):
    prior = {"normal": {"mean": 10, "sd": 5, "observation_sd": 10}}
    metric = {"event": "buy", "aggregation": "AGGREGATION_SUM"}
    server.create(
        candidates=["a"], search={"prior": prior, "target": {"above": 10}, "metric": metric}
    )

    def shop(prefix):
        """Everyone buys twice, and spends half as much again if they see the candidate."""
        ids = [f"{prefix}{n}" for n in range(400)]
        events = [
            {
                "visitor_id": visitor,
                "name": "buy",
                "value": (5 + n % 11) * (1 if each.control else 1.5),
            }
            for n, (visitor, each) in enumerate(zip(ids, server.assign_all(ids), strict=True))
        ]
        server.send("Track", events=events * 2)
        server.advance(WINDOW_SECONDS + 1)

    shop("found")
    server.call("ConfirmCandidate", program_id="p", candidate_id="a")
    shop("confirmed")
    _, confirmed = server.decisions()
    row = confirmed["comparison"]
    assert ending(confirmed) == ("a", "DISCOVERED", "BETTER")
    assert row["control_mean"] == pytest.approx(20, rel=0.15)
    assert 0 < row["lift_low"] < 0.5 < row["lift_high"]
    assert 0 < row["shrunk_lift"] < row["lift"]
