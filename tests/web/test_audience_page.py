"""Saying who takes part, and previewing, in the dashboard."""

import html
import re
from urllib.parse import parse_qs, urlsplit

import pytest

from allocator.engine.attributes import AttributeFaults
from allocator.engine.audience import Audience, Condition
from allocator.web.flows.conditions import Row
from tests.web.filling import Forms, problem, send
from tests.web.reading import words

AUDIENCE = "/programs/p/audience"
BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
TESTS = [
    {"one_of": ["DE", "a, b", ' "quoted" ', "", "x to y"]},
    {"starts_with": ["/shop"]},
    {"at_least": 0},
    {"at_most": 0.1 + 0.2},
    {"at_least": -1e22, "at_most": 1500},
    {"version_at_least": "2.10"},
    {"version_below": "2.10"},
    {"version_at_least": "2.9", "version_below": "2.10"},
    *({name: value} for name in ("is_true", "present", "crawler") for value in (True, False)),
]
VALUES = [
    None,
    True,
    False,
    -1,
    0,
    0.3,
    0.1 + 0.2,
    1501,
    "2.8",
    "2.9.1",
    "2.10",
    "/shop/1",
    "Googlebot/2.1",
]


def row(rule, place, attribute, test, value=""):
    parts = {"attribute": attribute, "test": test, "value": value}
    return {f"{name}-{rule}-{place}": text for name, text in parts.items()}


def takes_part(server, visitor, **attributes):
    reply = server.call("Assign", program_id="p", visitor_id=visitor, attributes=attributes)
    return bool(reply["assignment"]["assignment_id"])


@pytest.mark.parametrize("negate", [False, True])
def test_every_condition_means_the_same_after_a_trip_through_its_row(negate):
    def passes(condition, value):
        audience = Audience.parse({"rules": [{"conditions": [condition]}]})
        return audience.admits("v", {"x": value}, AttributeFaults())

    for test in TESTS:
        before = Condition.parse({"attribute": "x", "negate": negate} | test)
        after = Row.of(before).condition()
        assert (after.one_of, after.starts_with) == (before.one_of, before.starts_with)
        assert [passes(after, each) for each in VALUES] == [passes(before, each) for each in VALUES]


def test_rules_crawlers_and_staff_decide_who_takes_part(server, http):
    server.create(ab_test={"variants": [{"candidate_id": "b"}]})
    page = send(
        http, http.get(AUDIENCE), "Add a condition", row(0, 0, "country", "one_of", "DE , FR")
    )
    page = send(http, page, "Add a rule", row(0, 1, "age", "within", "18 to 1,000"))
    assert not server.send("GetProgram", program_id="p").HasField("audience")
    rest = {"no_crawlers": "yes", "leave_out": "ann\r\n\r\n bob ", "exclusion_group": "checkout"}
    page = send(http, page, "Save", row(1, 0, "beta", "true") | rest)
    assert "2 listed visitors" in words(page)
    assert server.send("GetProgram", program_id="p").exclusion_group == "checkout"
    assert takes_part(server, "1", country="DE", age=18, user_agent=BROWSER)
    assert takes_part(server, "2", beta=True, user_agent=BROWSER)
    assert not takes_part(server, "3", country="DE", age=17, user_agent=BROWSER)
    assert not takes_part(server, "4", beta=True, user_agent="Googlebot/2.1")
    assert not takes_part(server, "bob", beta=True, user_agent=BROWSER)

    shown = Forms(page).values
    assert (shown["no_crawlers"], shown["value-0-1"]) == ("yes", "18 to 1000")
    assert "attribute-0-2" not in shown
    assert problem(send(http, page, "Save", {"let_in": "bbo"}))[0] == "let_in"
    page = send(http, page, "Save", {"let_in": "bob"})
    assert takes_part(server, "bob", beta=True, user_agent=BROWSER)
    assert not takes_part(server, "ann", beta=True, user_agent=BROWSER)

    emptied = row(0, 0, "", "one_of") | row(0, 1, "", "within") | row(1, 0, "", "true")
    send(
        http,
        page,
        "Save",
        emptied | {"no_crawlers": [], "let_all_in": "yes", "exclusion_group": ""},
    )
    assert not server.send("GetProgram", program_id="p").HasField("audience")
    assert takes_part(server, "ann")


def test_a_rule_for_all_but_crawlers_survives_beside_a_narrower_one(server, http):
    people = {"attribute": "user_agent", "crawler": False}
    rules = [
        {"conditions": [people]},
        {"conditions": [{"attribute": "a", "present": True}, people]},
    ]
    server.create(ab_test={"variants": [{"candidate_id": "b"}]}, audience={"rules": rules})
    send(http, http.get(AUDIENCE), "Save")
    assert takes_part(server, "v", user_agent=BROWSER)


def test_a_wrong_condition_is_marked_and_kept(server, http):
    server.create()
    page = http.get(AUDIENCE)
    for typed, said in [
        (("", "one_of", "DE"), "Name the attribute"),
        (("age", "at_least", ""), "Give a value"),
        (("age", "at_least", "<old>"), "Enter a number"),
        (("age", "within", "18-65"), "such as 18 to 65"),
        (("age", "within", "65 to 18"), "lower end first"),
        (("app", "version_at_least", "newest"), "must be a version"),
        (("beta", "true", "yes"), "takes no value"),
    ]:
        refused = send(http, page, "Save", row(0, 0, *typed))
        assert (refused.status_code, problem(refused)[0]) == (400, "value-0-0")
        assert said in problem(refused)[1]
        assert Forms(refused).values.items() >= row(0, 0, *typed).items()
    assert problem(send(http, page, "Save", {"exclusion_group": "a b"}))[0] == "exclusion_group"
    assert (
        problem(send(http, page, "Save", {"leave_out": "\n".join(map(str, range(1001)))}))[0]
        == "leave_out"
    )


def test_a_preview_link_shows_a_queued_candidate_until_it_expires(server, http):
    def shown(page):
        address = html.unescape(re.search(r'id="link">(.*?)<', page.text)[1])
        assert address.startswith("https://shop.example/sale?a=1&allocator_preview=")
        [token] = parse_qs(urlsplit(address).query)["allocator_preview"]
        asked = server.call("Assign", program_id="p", visitor_id="v", preview_token=token)
        return asked["assignment"]["payload"]

    server.create(candidates=["first", "second"])
    page = http.get("/programs/p/candidate/preview?id=second")
    for name, typed in (("page_url", "javascript:alert(1)"), ("ttl", "10"), ("ttl", "31 days")):
        answers = {"page_url": "https://shop.example/"} | {name: typed}
        assert problem(send(http, page, "Make the link", answers))[0] == name
    page = send(
        http, page, "Make the link", {"page_url": "https://shop.example/sale?a=1", "ttl": "1 hour"}
    )
    assert shown(page) == {"text": "second"}
    assert server.status().visitors == 0
    server.advance(3601)
    assert shown(page) == "default"

    # The page was remembered, so the team's next preview asks nothing.
    http.headers["x-api-key"] = server.create_key("ann", "team")
    server.metadata = [("authorization", f"Bearer {server.create_key('edge', 'router')}")]
    assert shown(http.get("/programs/p/candidate/preview?id=first")) == {"text": "first"}
    assert http.get("/programs/p/candidate/preview?id=absent").status_code == 404
