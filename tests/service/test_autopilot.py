"""An autopilot through a real server: its defaults, its promotions, and what an admin can do."""

from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from sqlalchemy import text

from allocator.store.schema import open_database
from allocator.store.verification import verify
from tests.harness import Server, refused

WINDOW = 3600


class Shop:
    """Visitors who convert at their candidate's rate. Only conversions are reported."""

    def __init__(self, api, rates, **autopilot):
        self.api, self.rates, self.visitors = api, rates, 0
        self.errors = {}
        self.rng = np.random.default_rng(1)
        api.create(candidates=list(rates), autopilot=autopilot, outcome_window=f"{WINDOW}s")

    def wave(self, size=1000):
        """Send some visitors, let half a window pass, and count who was shown what."""
        ids = [f"v{self.visitors + index}" for index in range(size)]
        self.visitors += size
        shown = [each.candidate_id for each in self.api.assign_all(ids)]
        goals = {"": (self.rates, 0.15)} | ({"errors": (self.errors, 0.05)} if self.errors else {})
        for goal_id, (rates, usual) in goals.items():
            hits = self.rng.random(size) < [rates.get(name, usual) for name in shown]
            self.api.report_all({ids[index]: 1 for index in np.flatnonzero(hits)}, goal_id=goal_id)
        self.api.advance(WINDOW / 2)
        return Counter(shown)

    def until(self, condition, waves=40):
        for _ in range(waves):
            self.wave()
            if condition():
                return
        pytest.fail("the condition never held")

    def until_champion_is(self, candidate_id):
        self.until(lambda: self.api.status().promoted_candidate_id == candidate_id)

    def gain(self):
        return self.api.call("GetGain", program_id="p")

    def default(self):
        return self.api.call("GetProgram", program_id="p")["default_payload"]

    def causes(self):
        return [
            (each["candidate_id"], each["cause"][12:].lower()) for each in self.gain()["champions"]
        ]

    def update(self, **settings):
        self.api.call("UpdateProgram", program={"program_id": "p", "autopilot": settings})


def differences(api):
    with closing(open_database(api.database_url)) as database:
        return verify(database).differences


pytestmark = pytest.mark.usefixtures("fixed_salt")


def test_with_no_settings_it_promotes_the_best_and_measures_the_gain(api):
    shop = Shop(api, {"poor": 0.05, "best": 0.3, "same": 0.15})
    assert "lift" not in shop.gain()
    shop.wave()
    api.restart()
    shop.until_champion_is("best")
    shown = sum((shop.wave() for _ in range(6)), Counter())
    assert shown["best"] > 5400
    assert 80 < shown["holdout"] < 160
    assert shop.default() == {"text": "best"}

    log = {each["candidate_id"]: each for each in api.decisions()}
    assert (log["poor"]["verdict"], log["poor"]["cause"]) == (
        "VERDICT_REJECTED",
        "DECISION_CAUSE_OUTCLASSED",
    )
    proof = log["best"]["proof"]
    assert log["best"]["verdict"] == "VERDICT_DISCOVERED"
    assert proof["p_value"] <= proof["alpha"] == pytest.approx(0.01)
    assert log["best"]["summary"].startswith("Promoted after")

    shop.until(lambda: "lift" in shop.gain())
    gain = shop.gain()
    assert gain["lift_low"] < 0.9 < gain["lift_high"]
    usual = gain["holdout_conversions"] * 49
    assert gain["extra_conversions"] == pytest.approx(gain["conversions"] - usual)
    assert shop.causes() == [("best", "proven")]
    assert (gain["traffic"][0]["candidate_id"], gain["traffic"][0]["role"]) == (
        "best",
        "ROLE_CHAMPION",
    )
    assert sum(each["share"] for each in gain["traffic"]) == pytest.approx(1)
    assert differences(api) == []


def test_a_visitor_keeps_their_candidate_for_the_window_even_once_it_is_retired(server):
    server.create(candidates=["poor", "good"], autopilot={}, outcome_window="86400s")
    first = {}
    for wave in range(12):
        ids = [f"v{wave}-{index}" for index in range(100)]
        shown = dict(zip(ids, server.assign_all(ids), strict=True))
        server.report_all({v: int(each.candidate_id == "good") for v, each in shown.items()})
        first |= shown
    assert "poor" in {each["candidate_id"] for each in server.decisions(verdict="VERDICT_REJECTED")}
    assert list(server.assign_all(list(first))) == list(first.values())
    server.restart()
    assert list(server.assign_all(list(first))) == list(first.values())

    server.advance(86_401)
    again = server.assign_all(list(first))
    assert Counter(each.candidate_id for each in again)["good"] > 1000
    assert all(each.assignment_id and each.candidate_id != "poor" for each in again)
    assert {e.assignment_id for e in again}.isdisjoint(e.assignment_id for e in first.values())


def test_a_proven_candidate_waits_for_approval_within_the_unproven_share(server):
    shop = Shop(server, {"best": 0.35}, require_approval=True, max_unproven_share=0.3)
    shop.until(server.decisions)
    assert max(shop.wave()["best"] for _ in range(5)) < 345
    [decision] = server.decisions()
    assert decision["summary"].endswith("needs approval.")
    assert shop.default() == "default"
    assert "ROLE_AWAITING_APPROVAL" in {each["role"] for each in shop.gain()["traffic"]}

    reply = server.call("PromoteCandidate", program_id="p", candidate_id="best")
    assert reply["default_payload"] == {"text": "best"}
    assert "PROMOTION_UNPROVEN" not in server.warnings()
    assert shop.wave()["best"] > 900
    assert shop.causes() == [("best", "approved")]
    assert differences(server) == []


def test_an_undone_champion_is_shown_no_more_until_an_admin_brings_it_back(server):
    shop = Shop(server, {"good": 0.3})
    shop.until_champion_is("good")
    shop.rates["better"] = 0.55
    server.submit(["better"])
    shop.until_champion_is("better")
    assert "PROMOTION_UNPROVEN" not in server.warnings()
    with refused("FAILED_PRECONDITION", "already discovered"):
        server.call("WithdrawCandidate", program_id="p", candidate_id="better")

    server.call("DemoteCandidate", program_id="p", candidate_id="better")
    assert shop.default() == {"text": "good"}
    assert [shop.wave()["better"] for _ in range(4)] == [0] * 4
    server.call("DemoteCandidate", program_id="p", candidate_id="good")
    assert shop.wave().keys() == {"control", "holdout"}

    server.call("PromoteCandidate", program_id="p", candidate_id="better")
    assert sum(shop.wave()["better"] for _ in range(3)) > 1500
    assert [cause for _, cause in shop.causes()] == [
        "proven",
        "proven",
        "undone",
        "undone",
        "approved",
    ]
    assert differences(server) == []


def test_a_pinned_champion_keeps_its_place_and_the_traffic(server):
    shop = Shop(server, {"best": 0.5})
    shop.wave()
    shop.wave()
    assert shop.gain()["test"]["candidate_id"] == "best"
    shop.update(pinned=True)
    assert {name for _ in range(4) for name in shop.wave()} == {"control", "holdout"}
    assert server.decisions() == []
    server.call("UpdateProgram", program={"program_id": "p"}, update_mask="autopilot.pinned")
    shop.until_champion_is("best")


def test_a_champion_that_fades_loses_its_traffic_and_its_place(server):
    shop = Shop(server, {"novel": 0.3}, holdout_share=0.1)
    shop.until_champion_is("novel")
    shop.rates["novel"] = 0.06
    shop.until_champion_is("")
    assert shop.default() == "default"
    assert shop.wave()["novel"] < 100
    promotion, fall = server.decisions()
    assert fall["cause"] == "DECISION_CAUSE_FADED"
    assert fall["confirms_sequence"] == promotion["sequence"]
    assert shop.causes() == [("novel", "proven"), ("", "faded")]
    shop.rates["novel"] = 0.6
    server.call("PromoteCandidate", program_id="p", candidate_id="novel")
    shop.wave()
    server.call("DemoteCandidate", program_id="p", candidate_id="novel")
    assert differences(server) == []


def test_a_fallen_champion_can_be_decided_on_again(server):
    shop = Shop(server, {"novel": 0.3}, holdout_share=0.1)
    shop.until_champion_is("novel")
    shop.rates["novel"] = 0.06
    shop.until_champion_is("")
    server.call("ArchiveProgram", program_id="p")
    assert [int(each["confirms_sequence"]) for each in server.decisions()] == [0, 1, 2]
    assert differences(server) == []


def test_a_guardrail_stops_a_harmful_candidate_and_a_champion_that_turns_harmful(server):
    guardrails = [{"goal_id": "errors", "lower_is_better": True}]
    shop = Shop(server, {"pushy": 0.4, "good": 0.3}, guardrails=guardrails, holdout_share=0.1)
    shop.errors["pushy"] = 0.4
    shop.until_champion_is("good")
    [stop] = server.decisions(candidate_id="pushy")
    assert (stop["cause"], stop["proof"]["goal_id"]) == ("DECISION_CAUSE_GUARDRAIL", "errors")
    assert shop.wave()["pushy"] == 0

    shop.errors["good"] = 0.5
    shop.until_champion_is("")
    assert shop.causes() == [("good", "proven"), ("", "guardrail")]
    assert shop.wave()["good"] == 0
    assert differences(server) == []


def test_where_lower_is_better_the_lowest_rate_wins(server):
    shop = Shop(server, {"more": 0.3, "fewer": 0.04}, lower_is_better=True)
    shop.until_champion_is("fewer")
    assert shop.wave()["fewer"] > 850


def test_it_earns_the_most_spend_from_events_although_another_has_more_buyers(server):
    metric = {"event": "purchase", "aggregation": "AGGREGATION_SUM"}
    autopilot = {"metric": metric, "holdout_share": 0.1}
    server.create(candidates=["cheap", "dear"], autopilot=autopilot, outcome_window="3600s")
    rng, offers = np.random.default_rng(2), {"cheap": (0.3, 4), "dear": (0.2, 25)}
    for wave in range(16):
        ids = [f"v{wave}-{index}" for index in range(1000)]
        events = []
        for visitor, shown in zip(ids, server.assign_all(ids), strict=True):
            rate, price = offers.get(shown.candidate_id, (0.2, 10))
            orders = rng.integers(1, 3) if rng.random() < rate else 0
            values = price * rng.lognormal(0, 0.5, orders)
            events += [{"visitor_id": visitor, "name": "purchase", "value": v} for v in values]
        server.send("Track", events=events)
        server.advance(3601)
    assert server.status().promoted_candidate_id == "dear"
    gain = server.call("GetGain", program_id="p")
    assert 0 < gain["lift_low"] < 1.4 < gain["lift_high"]
    assert gain["outcomes"]["share_cut"] < 0.02
    assert differences(server) == []


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            "UPDATE assignments SET value = NULL WHERE arm = 2 AND position % 9 = 0",
            "does not follow",
        ),
        ("UPDATE assignments SET value = 1 WHERE arm = 0 AND position < 500", "holdout."),
        (
            "UPDATE decisions SET evidence = replace(evidence, '\"p_value\":', '\"p_value\":-')",
            "does not follow",
        ),
        ("UPDATE assignments SET arm = 7 WHERE position = 12", "took no visitors"),
    ],
)
def test_verify_recomputes_promotions_and_the_gain(server, damage, words):
    Shop(server, {"best": 0.5}).until_champion_is("best")
    with closing(open_database(server.database_url)) as database, database.write() as connection:
        connection.execute(text(damage))
    assert any(words in each for each in differences(server))


def test_pruning_leaves_it_verifiable(tmp_path):
    with closing(Server(f"sqlite:///{tmp_path}/allocator.db", retention_days=0.1)) as server:
        shop = Shop(server, {"best": 0.4, "poor": 0.03})
        shop.until_champion_is("best")
        for _ in range(10):
            shop.wave()
        with closing(open_database(server.database_url)) as database:
            found = verify(database)
    assert found.differences == []
    assert found.pruned_decisions == 1
    assert 0 < found.assignments < shop.visitors - 5000


def test_one_that_holds_no_candidate_is_pruned_too(tmp_path):
    with closing(Server(f"sqlite:///{tmp_path}/allocator.db", retention_days=0.01)) as server:
        shop = Shop(server, {})
        for _ in range(6):
            shop.wave(200)
        with closing(open_database(server.database_url)) as database:
            found = verify(database)
    assert found.differences == []
    assert 0 < found.assignments <= 600


def test_what_its_evidence_rests_on_is_fixed_from_the_first_visitor(server):
    server.create(autopilot={})
    assert "QUEUE_RUNNING_DRY" in server.warnings()
    server.call("UpdateProgram", program={"program_id": "p", "default_payload": "mended"})
    assert server.assign("v")["payload"] == "mended"
    with refused("FAILED_PRECONDITION", "chooses its own default_payload"):
        server.call("UpdateProgram", program={"program_id": "p", "default_payload": "other"})
    with refused("FAILED_PRECONDITION", "keeps its lower_is_better"):
        server.call(
            "UpdateProgram", program={"program_id": "p", "autopilot": {"lower_is_better": True}}
        )
    server.submit(["a", "b"])
    shown = Counter(each.candidate_id for each in server.assign_all(list(map(str, range(300)))))
    assert min(shown["a"], shown["b"]) > 30
    server.call("WithdrawCandidate", program_id="p", candidate_id="a")
    assert "a" not in {e.candidate_id for e in server.assign_all(list(map(str, range(600))))}
    server.call("ArchiveProgram", program_id="p")
    assert [each["verdict"] for each in server.decisions()] == ["VERDICT_WITHDRAWN"] * 2
    assert differences(server) == []

    server.create("search")
    with refused("FAILED_PRECONDITION", "only an autopilot"):
        server.call("GetGain", program_id="search")


def standing_of(shop, role, candidate_id=""):
    [found] = (
        each
        for each in shop.gain()["traffic"]
        if each["role"].endswith(role) and each["candidate_id"] == candidate_id
    )
    return found


def test_visitors_who_came_before_any_candidate_make_no_estimate_surer(server):
    shop = Shop(server, {})
    for _ in range(12):
        shop.wave(2000)
    shop.rates = {"better": 0.24}
    server.submit(["better"])
    for _ in range(15):
        shop.wave()
    found = standing_of(shop, "CHAMPION", "better")
    assert found["lift_low"] < 0.24 / 0.15 - 1 < found["lift_high"]
    # The first default has had about 400 conversions beside it, which leave a doubt of 10%.
    assert found["lift_high"] - found["lift_low"] > 0.25
    assert sum(int(each["visitors"]) for each in shop.gain()["traffic"]) == shop.visitors


def test_its_shares_follow_an_admin_before_the_next_visitor_comes(server):
    shop = Shop(server, {"best": 0.4, "fair": 0.16})
    shop.until_champion_is("best")
    shop.update(pinned=True)
    assert standing_of(shop, "CHAMPION", "best")["share"] == 0.98
    server.call("DemoteCandidate", program_id="p", candidate_id="best")
    status = server.status()
    assert status.default_share == pytest.approx(1)
    assert status.running + status.discovered + status.rejected == 2
