"""Each condition, on values of the right type and the wrong, and the settings that are refused."""

import hashlib
import math
import random

import pytest
from crawleruseragents import CRAWLER_USER_AGENTS_DATA

from allocator.engine.attributes import AttributeFaults, is_crawler
from allocator.engine.audience import Audience
from allocator.errors import InvalidInput

PHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_1 like Mac OS X) AppleWebKit/605.1.15 Safari/604.1"
GOOGLEBOT = "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)"
# A test, values that pass it, values that fail it, and values of the wrong type.
CASES = [
    ({"one_of": ["DE", "", 31]}, ["DE", "", "31"], ["de", "DE ", "\ud800"], [31, True, ["DE"]]),
    ({"starts_with": ["en", "fr-"]}, ["en", "en-GB", "fr-CA"], ["fr", "den"], [1.0, ()]),
    ({"at_least": 0}, [0, 0.5, 10**30], [-1e-9], ["1", True, math.nan, math.inf, 10**400]),
    ({"at_least": 18, "at_most": 30}, [18, 30.0], [17.9, 31], ["20", {}]),
    ({"version_at_least": "2.10"}, ["2.10.0", "v10", "2.10.0.1"], ["2.9", "2.10-rc.1"], [3, "x"]),
    ({"version_at_least": "1", "version_below": "2"}, ["1.99+b7"], ["2.0.0", "0.9"], [""]),
    ({"version_below": "2.4"}, ["2.4.0-SNAPSHOT", "2.4.0-next.3+b7"], ["2.4.1-canary"], ["2.4-"]),
    ({"is_true": False}, [False], [True], [0, "false"]),
    ({"crawler": False}, [PHONE, "\ud800"], [GOOGLEBOT, "curl/8.4.0"], [7]),
]


def audience(*conditions):
    rule = {"conditions": [{"attribute": "a"} | each for each in conditions]}
    return Audience.parse({"rules": [rule]})


def judge(audience, value):
    faults = AttributeFaults()
    return audience.admits("v", {"a": value}, faults), [*faults.missing], [*faults.mistyped]


@pytest.mark.parametrize("negate", [False, True])
@pytest.mark.parametrize(("test", "passing", "failing", "mistyped"), CASES)
def test_a_condition_and_its_negation(test, passing, failing, mistyped, negate):
    tested = audience(test | {"negate": negate})
    assert Audience.parse(tested.to_dict()).to_dict() == tested.to_dict()
    assert all(judge(tested, each) == (not negate, [], []) for each in passing)
    assert all(judge(tested, each) == (negate, [], []) for each in failing)
    assert all(judge(tested, each) == (False, [], ["a"]) for each in mistyped)
    assert judge(tested, None) == (False, ["a"], [])


def test_presence_is_no_fault_and_guards_the_conditions_after_it():
    assert [judge(audience({"present": False}), each)[0] for each in (None, "", 0)] == [1, 0, 0]
    assert judge(audience({"present": True}, {"at_least": 1}), None) == (False, [], [])


def test_any_rule_admits_and_a_visitor_is_one_fault():
    low, high = (
        {"conditions": [{"attribute": "a", bound: 5}]} for bound in ("at_most", "at_least")
    )
    either, faults = Audience.parse({"rules": [low, high]}), AttributeFaults()
    assert [either.admits("v", {"a": each}, faults) for each in (1, 9, None)] == [1, 1, 0]
    assert faults == AttributeFaults(3, {"a": 1})


def test_excluded_visitors_are_kept_as_digests_that_can_be_fed_back():
    stored = Audience.parse({"excluded_visitor_ids": ["ana@shop.example", 7]}).to_dict()
    assert stored["excluded_visitor_ids"][1] == f"sha256:{hashlib.sha256(b'7').hexdigest()}"
    again = Audience.parse(stored)
    asking = ["ana@shop.example", "7", "007", stored["excluded_visitor_ids"][0]]
    assert [again.admits(each, {}, AttributeFaults()) for each in asking] == [0, 0, 1, 1]


def test_every_crawler_that_the_list_has_seen_is_known():
    seen = [agent for each in CRAWLER_USER_AGENTS_DATA for agent in each["instances"]]
    assert len(seen) > 1000
    assert [agent for agent in seen if not is_crawler(agent)] == []


def test_a_user_agent_made_of_near_misses_is_cut_short_and_logs_nothing(capfd):
    halves = [each["pattern"][: len(each["pattern"]) // 2] for each in CRAWLER_USER_AGENTS_DATA]
    near_misses, chance = [each for each in halves if not is_crawler(each)], random.Random(0)
    assert not any(is_crawler("#".join(chance.choices(near_misses, k=300))) for _ in range(300))
    assert capfd.readouterr().err == ""
    assert [is_crawler(" " * n + "Googlebot/") for n in (502, 512)] == [True, False]


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ([], "rules.0. has no conditions"),
        ([{"one_of": []}], "needs one of one_of, starts_with"),
        ([{"one_of": "DE"}], "one_of should be a list"),
        ([{"one_of": ["x"], "at_most": 0}], "both one_of and at_most"),
        ([{"at_least": 2, "at_most": 1}], "at_least above its at_most"),
        ([{"at_least": math.nan}], "at_least should be a finite number"),
        ([{"version_below": 2.10}], "version_below must be a version, written as text"),
        ([{"version_at_least": "2", "version_below": "2.0"}], "earlier than its version_below"),
        ([{"present": True}] * 21, "conditions has 21 items; the limit is 20"),
        ([{"one_of": ["x"] * 1001}], "one_of has 1,001 items; the limit is 1,000"),
        ([{"starts_with": ["x" * 2049]}], "is 2,049 bytes long; the limit is 2,048"),
        ([{"one_of": ["x" * 300] * 1000}], "the limit is 262,144"),
    ],
)
def test_a_bad_audience_is_refused_by_name(conditions, words):
    with pytest.raises(InvalidInput, match=words):
        audience(*conditions)
