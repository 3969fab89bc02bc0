"""Promotions and confirmations: who sees what afterwards, and what a team's key may do."""

import io
import itertools
import random
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from allocator import stats
from tests.harness import Api, refused
from tests.store.databases import verified

pytestmark = pytest.mark.usefixtures("fixed_salt")

LIFT = {
    "prior": {"lift": {"spread": 0.15}},
    "target": {"lift": 0.05},
    "baseline": 0.2,
    "horizon": 4000,
    "candidate_cost": 2000,
}
_names = itertools.count()


def text(shown):
    return shown.payload.string_value or shown.payload.struct_value["text"]


def newcomers(api, count=1000):
    visitors = [f"v{next(_names)}" for _ in range(count)]
    return dict(zip(visitors, api.assign_all(visitors), strict=True))


def play(api, rates, until):
    """Each visitor converts at the rate of the text that they are shown."""
    chance = random.Random(1).random
    for _ in range(200):
        if until():
            return
        api.report_all({v: chance() < rates[text(s)] for v, s in newcomers(api, 300).items()})
    raise AssertionError("it never happened")


def discover(api, *candidate_ids, **search):
    api.create(candidates=candidate_ids, search=LIFT | search)
    rates = {"default": 0.2} | dict.fromkeys(candidate_ids, 0.5)
    play(api, rates, lambda: api.status().discovered == len(candidate_ids))


def act(api, verb, candidate_id, **fields):
    return api.send(f"{verb}Candidate", program_id="p", candidate_id=candidate_id, **fields)


def test_a_promotion_is_the_control_from_the_next_visitor_on(api):
    discover(api, "a", max_running=4)
    api.submit(["x", "y", "z", "w", "queued"])
    earlier = newcomers(api)
    promised = act(api, "Promote", "a").status.default_share

    shown = Counter(map(text, newcomers(api, 2000).values()))
    assert shown.keys() == {"a", "x", "y", "z", "w"}
    assert shown["a"] / 2000 == pytest.approx(promised, abs=0.04)
    assert set(map(text, api.assign_all(earlier))) == {"a"}
    restarts = api.decisions()[1:]
    assert sorted(each["candidate_id"] for each in restarts) == ["w", "x", "y", "z"]
    assert {each["cause"] for each in restarts} == {"DECISION_CAUSE_NEW_CONTROL"}
    assert (api.status().running, api.status().withdrawn) == (4, 0)

    act(api, "Demote", "a")
    assert "a" not in map(text, newcomers(api).values())
    assert act(api, "Withdraw", "x").evidence.visitors < 1000
    verified(api.database_url)


def test_under_an_absolute_target_the_reply_says_that_nobody_will_see_it(server):
    server.create(candidates=["a", "b"])
    server.play("v", [1] * 4)
    assert act(server, "Promote", "a").status.default_share == 0
    assert "traffic_share" in server.warnings()["PROMOTION_UNSEEN"]
    updated = server.send("UpdateProgram", program={"program_id": "p", "traffic_share": 0.3})
    assert updated.status.default_share == pytest.approx(0.7)
    assert "PROMOTION_UNSEEN" not in server.warnings()


@pytest.mark.parametrize("lower_is_better", [False, True])
def test_later_candidates_prior_allows_for_the_better_control(server, lower_is_better):
    sign = -1 if lower_is_better else 1
    champion, target = 1.3**sign, 1 + sign * 0.05
    server.create(candidates=["a"], search=LIFT | {"lower_is_better": lower_is_better})
    play(server, {"default": 0.2, "a": 0.2 * champion}, lambda: server.status().discovered)

    def false_share():
        """Exactly, for later ideas that are as good as the earlier ones were."""
        page = server.send("GetThresholds", program_id="p")
        accept, reject = (np.array(each, int) for each in (page.accept_at, page.reject_below))
        ratios = np.random.default_rng(0).lognormal(-0.011, 0.149, 4000) / champion
        problem = stats.Problem(stats.Beta(1, 1), target / (1 + target), below=lower_is_better)
        thresholds = stats.Thresholds(accept, reject, lower_is_better)
        found = stats.evaluate(problem, thresholds, ratios / (1 + ratios))
        return found.false_discovery_proportion

    unadjusted = false_share()
    assert unadjusted > 0.2
    act(server, "Promote", "a")
    # One winner's gain is known only roughly; `test_promotion.py` checks the average.
    assert (adjusted := false_share()) < 0.09
    server.call("UpdateProgram", program={"program_id": "p", "search": {"candidate_cost": 2100}})
    assert false_share() == pytest.approx(adjusted, abs=0.01)
    act(server, "Demote", "a")
    assert false_share() == pytest.approx(unadjusted, abs=0.02)


def test_a_discovery_against_an_earlier_default_is_marked_until_it_is_tried_again(server, cli):
    discover(server, "a", "b")
    assert not act(server, "Get", "b").against_earlier_default
    assert not act(server, "Promote", "a").status.warnings[1:]
    assert act(server, "Get", "b").against_earlier_default
    assert not act(server, "Get", "a").against_earlier_default

    done = cli("candidates", "promote", "p", "b", "--server", server.address)
    assert "earlier default" in done.stderr
    assert "'b' is the default" in server.warnings()["PROMOTION_UNPROVEN"]
    act(server, "Demote", "b")

    act(server, "Confirm", "b")
    play(server, {"a": 0.2, "b": 0.5}, lambda: not server.status().running)
    assert not act(server, "Get", "b").against_earlier_default
    act(server, "Promote", "b")
    assert "PROMOTION_UNPROVEN" not in server.warnings()


def test_a_person_must_agree_to_promote_an_outdated_discovery(server, cli, monkeypatch):
    discover(server, "a", "b")
    act(server, "Promote", "a")
    monkeypatch.setattr("sys.stdin", type("Terminal", (io.StringIO,), {})("n\n"))
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    command = ("candidates", "promote", "p", "b", "--server", server.address)
    assert cli(*command).returncode == 1
    assert server.status().promoted_candidate_id == "a"
    assert cli(*command, "--yes").returncode == 0
    assert server.status().promoted_candidate_id == "b"


def test_a_stopped_confirmation_starts_again_on_fresh_visitors(api):
    discover(api, "a")
    act(api, "Confirm", "a")
    first = newcomers(api, 200)
    act(api, "Confirm", "a")
    api.report_all(dict.fromkeys(first, 0))
    act(api, "Withdraw", "a")
    api.advance(3600)

    act(api, "Confirm", "a")
    assert not any(each.assignment_id for each in api.assign_all(first))
    play(api, {"default": 0.2, "a": 0.5}, lambda: not api.status().running)
    verdicts = [(each["verdict"], each["confirms_sequence"]) for each in api.decisions()[1:]]
    assert verdicts == [("VERDICT_WITHDRAWN", "1"), ("VERDICT_DISCOVERED", "1")]
    verified(api.database_url)


def test_a_confirmation_keeps_out_only_the_discoverys_own_visitors(server):
    server.create(candidates=["a", "b"], search=LIFT | {"max_running": 2})
    earlier = newcomers(server, 200)
    server.report_all({v: text(shown) == "a" for v, shown in earlier.items()})
    act(server, "Withdraw", "b")
    act(server, "Confirm", "a")
    server.advance(3600)
    again = dict(zip(earlier, server.assign_all(earlier), strict=True))
    admitted = {(shown.candidate_id, bool(again[v].assignment_id)) for v, shown in earlier.items()}
    assert admitted == {("a", False), ("b", True)}


def test_a_running_confirmation_follows_the_default(server):
    discover(server, "a", "b")
    act(server, "Confirm", "b")
    act(server, "Promote", "a")
    assert set(map(text, newcomers(server).values())) == {"a", "b"}
    verified(server.database_url)


def test_a_team_confirms_within_the_admins_bound(server):
    discover(server, "a", "b", "c", max_confirmation_share=0.4)
    server.submit(["rest"])
    with (
        closing(Api(server.address, server.create_key("team", "team"))) as team,
        closing(Api(server.address, server.create_key("admin", "admin"))) as admin,
    ):

        def confirming():
            return (
                1 - Counter(s.candidate_id for s in newcomers(admin, 2000).values())["rest"] / 2000
            )

        with refused("PERMISSION_DENIED", "max_confirmation_share"):
            act(team, "Confirm", "a", traffic_share=1)
        for candidate_id in "abc":
            act(team, "Confirm", candidate_id)
        assert confirming() == pytest.approx(0.4, abs=0.04)
        act(team, "Withdraw", "a")
        act(admin, "Confirm", "a", traffic_share=1)
        assert confirming() == 1


def test_only_an_admin_ends_an_ab_test(server):
    server.create(ab_test={"variants": [{"candidate_id": "b"}, {"candidate_id": "c"}]})
    with (
        closing(Api(server.address, server.create_key("team", "team"))) as team,
        closing(Api(server.address, server.create_key("admin", "admin"))) as admin,
    ):
        act(team, "Withdraw", "b")
        with refused("PERMISSION_DENIED", "end the test"):
            act(team, "Withdraw", "c")
        act(admin, "Withdraw", "c")
        assert admin.send("GetAbTestResults", program_id="p").finished
