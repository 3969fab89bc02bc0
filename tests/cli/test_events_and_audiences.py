"""Importing events, and the commands for audiences and previews, against a real server."""

from urllib.parse import parse_qs, urlsplit

import pytest

SALES = """customer_id,date,value
ann,2026-01-02,20
ann,2026-01-02,35
ann,2026-01-02,20
bob,2026-01-02,12.5
bob,2026-01-03,-2.5
stranger,2026-01-03,99
"""
TEST = {
    "variants": [{"candidate_id": "b", "payload": "b"}],
    "goals": [
        {"goal_id": "spend", "event": "purchase", "aggregation": "AGGREGATION_SUM"},
        {"goal_id": "orders", "event": "purchase", "aggregation": "AGGREGATION_COUNT"},
    ],
}
MOBILE = """
program_id = "mobile"
outcome_window = "1 day"
traffic_share = "100%"
default_payload = "Usual"
exclusion_group = "home"
preview_url = "https://shop.example/?lang=de"
search.target.lift = "5%"
audience.excluded_visitor_ids = ["staff"]
[[audience.rules]]
conditions = [
  { attribute = "country", one_of = ["DE", "FR"] },
  { attribute = "age", at_least = 18 },
]
[[audience.rules]]
conditions = [
  { attribute = "app", version_at_least = "2.10", negate = true },
  { attribute = "user_agent", crawler = false },
]
"""


@pytest.fixture
def totals(service):
    """Each goal's total over both arms, once the window has ended."""
    service.create("test", ab_test=TEST)
    service.assign_all(["ann", "bob"], "test")

    def totals():
        service.advance(2 * 3600)
        arms = service.send("GetAbTestResults", program_id="test").arms
        return [sum(arm.goals[index].total for arm in arms) for index in range(2)]

    return totals


def test_a_file_without_ids_imports_whole_and_only_once(ok, write, totals):
    command = "events", "import", write("sales.csv", SALES), "--name", "purchase"
    assert ok(*command, "--dry-run") == "rows 6 would be recorded 5 unknown assignment 1"
    assert ok(*command) == "rows 6 recorded 5 unknown assignment 1"
    again = ok(*command, "--json")
    assert (again["recorded"], again["duplicate"]) == (0, 5)
    assert totals() == [85, 4]
    shown = ok("programs", "get", "test")
    assert 'spend (sum of "purchase"), orders (count of "purchase")' in shown


def test_a_retried_id_counts_once_and_other_events_are_passed_over(cli, write, totals):
    rows = "event_id,visitor_id,event,value\n1,ann,purchase,20\n1,ann,purchase,20\n2,ann,view,\n"
    done = cli("events", "import", write("events.csv", rows))
    assert (done.returncode, "no program listens for 'view'" in done.stderr) == (0, True)
    assert totals() == [20, 1]


def test_a_misspelt_name_or_a_bad_row_stores_nothing(refused, write, totals):
    file = write("sales.csv", SALES)
    assert "listens for 'purchases'" in refused("events", "import", file, "--name", "purchases")
    file = write("sales.csv", SALES + "ann,2026-01-04,lots\n")
    assert "row 8" in refused("events", "import", file, "--name", "purchase")
    assert totals() == [0, 0]


def test_an_audience_is_shown_in_words_and_can_be_tried(ok, refused, write):
    shown = ok("programs", "create", write("mobile.toml", MOBILE))
    assert (
        'outcome window 1 day traffic share 100% audience country is "DE" or "FR", and age is at '
        "least 18 or app is not a version from 2.10, and user_agent is not a known crawler's "
        "left out 1 listed visitor exclusion group home"
    ) in shown
    ok("candidates", "submit", "mobile", "--payload", '"New"')
    command = "assign", "mobile", "ann", "--attributes"
    assert "not_in_audience" in ok(*command, '{"country": "US"}')
    assert "not_in_audience" not in ok(*command, '{"country": "DE", "age": 31}')
    assert "takes a JSON object" in refused(*command, "[]")


def test_a_preview_link_shows_a_queued_candidate_until_it_expires(ok, service, write):
    ok("programs", "create", write("mobile.toml", MOBILE))
    ok("candidates", "submit", "mobile", "--payload", '"New"', "--id", "new")
    link = urlsplit(ok("candidates", "preview", "mobile", "new", "--lasts", "2 hours"))
    query = parse_qs(link.query)
    assert (link.netloc, query["lang"]) == ("shop.example", ["de"])
    request = {"visitor_id": "staff", "preview_token": query["allocator_preview"][0]}
    for payload in ("New", "Usual"):
        shown = service.call("Assign", program_id="mobile", **request)["assignment"]
        assert (shown["payload"], shown["assignment_id"]) == (payload, "")
        service.advance(3 * 3600)
