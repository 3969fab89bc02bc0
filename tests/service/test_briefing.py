"""Each program's opening sentence, in every state, as the API gives it."""

import re

import pytest

from allocator import units
from tests.service.test_autopilot import Shop
from tests.web.test_ranking import DAY, RATES, start_lift_search


def briefing(api):
    """The sentence, and its step with the candidate that it concerns."""
    found = api.call("GetProgram", program_id="p")["status"]["briefing"]
    step = found["next_step"].removeprefix("NEXT_STEP_").lower()
    return found["sentence"], f"{step} {found['candidate_id']}".strip()


def act(api, verb, candidate_id):
    api.call(f"{verb}Candidate", program_id="p", candidate_id=candidate_id)


def test_a_search_from_its_creation_to_its_archiving(api):
    api.create()
    assert briefing(api) == (
        "There is nothing to test yet; submit your ideas as candidates.",
        "submit",
    )
    api.submit(["lost", "good", "best", "last"])
    assert briefing(api)[1] == "set_up"
    api.play("u", [0, 1])
    assert briefing(api) == (
        "It has no winner yet after 2 visitors, with 1 candidate ruled out and 1 running; "
        "leave it running.",
        "wait",
    )
    # Four 1s under a flat prior give a mean of 5/6, which is a third above the target.
    api.play("v", [1] * 3)
    assert briefing(api) == (
        "It has found 1 winner, “good”, which has a rate of about 83.3% and, against the target, "
        "would add about 333 conversions per 1,000 visitors; make it the default.",
        "promote good",
    )
    api.call("PauseProgram", program_id="p")
    assert briefing(api)[1] == "resume"
    api.call("ResumeProgram", program_id="p")
    act(api, "Confirm", "good")
    assert briefing(api)[1] == "wait good"
    act(api, "Withdraw", "good")
    assert "none that is known to beat the present default" in briefing(api)[0]
    act(api, "Promote", "good")
    assert "the default is now “good”" in briefing(api)[0]
    act(api, "Withdraw", "best")
    act(api, "Withdraw", "last")
    assert briefing(api)[1] == "submit"
    api.call("ArchiveProgram", program_id="p")
    assert briefing(api)[1] == "create"


@pytest.mark.parametrize(("lower", "best", "verb"), [(False, "b", "add"), (True, "c", "save")])
def test_a_lift_is_worth_its_share_of_the_measured_traffic(server, lower, best, verb):
    start_lift_search(server, RATES | {"a": 0.5}, lower_is_better=lower, baseline=0.2)
    server.advance(DAY + 1)
    sentence, step = briefing(server)
    assert step == f"promote {best}"
    lift = server.send("GetCandidate", program_id="p", candidate_id=best).evidence.posterior.lift
    assert f"a lift of about {units.lift(lift)}" in sentence
    weekly = re.search(rf"would {verb} about ([\d,]+) conversions a week", sentence)[1]
    # The site had 900 visitors in a day.
    assert units.read_number(weekly) == pytest.approx(abs(lift) * 0.2 * 900 * 7, rel=0.03)

    act(server, "Promote", best)
    assert f"the default is now “{best}”" in briefing(server)[0]
    assert not briefing(server)[1].startswith("promote")


def test_a_better_winner_without_a_control_is_first_tested_against_the_promoted_one(server):
    server.create(candidates=["good", "best"], search={"fixed_sample": {"size": 10}})
    server.play("u", [0] + [1] * 9)
    act(server, "Promote", "good")
    server.play("v", [1] * 10)
    assert briefing(server)[1] == "confirm best"


def test_an_ab_test_says_what_could_be_chance_and_what_won(server, fixed_salt):
    def send(visitors, rates):
        shown = zip(visitors, server.assign_all(list(map(str, visitors))), strict=True)
        server.report_all({str(v): int(v % 10 < rates[each.candidate_id]) for v, each in shown})

    server.create(ab_test={"variants": [{"candidate_id": "a"}, {"candidate_id": "b"}]})
    assert briefing(server)[1] == "set_up"
    send(range(30), {"control": 3, "a": 0, "b": 8})
    assert "for “b” could still be chance" in briefing(server)[0]
    assert briefing(server)[1] == "wait b"
    send(range(30, 1500), {"control": 3, "a": 0, "b": 8})
    won = server.send("GetAbTestResults", program_id="p").comparisons[1]
    assert (
        f"“b”, which has an expected lift of about {units.lift(won.shrunk_lift)}"
        in briefing(server)[0]
    )
    assert briefing(server)[1] == "promote b"
    act(server, "Promote", "b")
    assert briefing(server)[1] == "create"


def test_a_test_without_outcomes_points_to_the_site_and_one_without_a_winner_says_so(server):
    server.create(ab_test={"variants": [{"candidate_id": "a"}]})
    server.assign_all([f"v{number}" for number in range(200)])
    server.advance(7200)
    assert "outcomes are not arriving" in briefing(server)[0]
    assert briefing(server)[1] == "set_up"
    act(server, "Withdraw", "a")
    assert "without showing any variant to be better; keep the default" in briefing(server)[0]


def test_an_autopilot_claims_a_gain_only_once_its_interval_does(server, fixed_salt):
    shop = Shop(server, {"good": 0.4}, holdout_share=0.2, require_approval=True)
    shop.wave(100)
    assert "too early to measure its gain" in briefing(server)[0]
    shop.until(lambda: briefing(server)[1] == "promote good")
    act(server, "Promote", "good")
    shop.until(lambda: shop.gain().get("lift_low", 0) > 0)
    extra, lift = units.estimate(shop.gain()["extra_conversions"]), units.lift(shop.gain()["lift"])
    earned = (
        f"It has made “good” the default, and has added about {extra} conversions ({lift}) so far"
    )
    assert briefing(server)[0].startswith(earned)
