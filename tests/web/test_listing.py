"""Searching and sorting candidates, and acting on many at once."""

import html
import re
from contextlib import closing
from urllib.parse import quote

import httpx
import pytest

from allocator import limits
from tests.harness import Server
from tests.web.reading import words

LIST = "/programs/p/candidates"


@pytest.fixture
def on_each_database(database_url):
    with (
        closing(Server(database_url)) as server,
        httpx.Client(base_url=server.http_url, trust_env=False) as http,
    ):
        yield server, http


def listed(http, **query):
    reply = http.get(LIST, params=query).raise_for_status()
    return [html.unescape(each) for each in re.findall(r'<li data-key="([^"]*)"', reply.text)]


def act(http, action, *ids, **form):
    data = form | {"id": [quote(each) for each in ids]}
    return words(http.post(f"{LIST}/{action}", data=data, follow_redirects=True))


def test_every_word_must_match_and_none_is_a_pattern(on_each_database):
    server, http = on_each_database
    server.create()
    candidates = [
        {"candidate_id": "a", "payload": "Save 50% in the Café", "owner": "Growth"},
        {
            "candidate_id": "b",
            "payload": 'Say "hello" to 500 \\ more',
            "description": "spring",
        },
        {"candidate_id": "spring_c", "payload": "ÉCOLE"},
    ]
    server.call("SubmitCandidates", program_id="p", candidates=candidates)
    for typed, found in {
        "  SAVE growth ": ["a"],
        "save spring": [],
        "spring": ["b", "spring_c"],
        "50%": ["a"],
        "_": ["spring_c"],
        '"hello"': ["b"],
        "\\": ["b"],
        "CAFÉ": ["a"],
        "école": ["spring_c"],
        "' OR 1=1 --": [],
    }.items():
        assert listed(http, search=typed) == found, typed
    assert listed(http, search="spring", state="running") == []
    for query in ("search=%00", "search=" + "x" * 257, "order=worst", "page=0", "page=%C2%B2"):
        assert http.get(f"{LIST}?{query}").status_code == 400, query


@pytest.mark.parametrize(("target", "good"), [({"above": 0.5}, 1), ({"below": 0.5}, 0)])
def test_running_and_decided_candidates_are_sorted_together(on_each_database, target, good):
    server, http = on_each_database
    server.create(candidates=["lost", "won", "going", "waiting"], search={"target": target})
    server.play("v", [1 - good] + [good] * 4 + [good] * 2)
    assert listed(http) == ["lost", "won", "going", "waiting"]
    assert listed(http, order="newest") == ["waiting", "going", "won", "lost"]
    assert listed(http, order="best") == ["won", "going", "lost", "waiting"]
    assert listed(http, order="visitors") == ["won", "going", "lost", "waiting"]
    assert listed(http, order="best", search="ing") == ["going", "waiting"]


def test_beyond_the_latest_decisions_only_discoveries_are_sorted(server, http, monkeypatch):
    server.create(
        candidates=["won", "poor", "fair", "recent"], search={"fixed_sample": {"size": 6}}
    )
    server.play("v", [1] * 6 + [0] * 6 + [0, 1] * 3 + [0, 0, 1] * 2)
    assert listed(http, order="best") == ["won", "fair", "recent", "poor"]
    monkeypatch.setattr("allocator.store.standings.SORTED_DECISIONS", 1)
    assert listed(http, order="best") == ["won", "recent", "poor", "fair"]


def test_many_are_moved_and_withdrawn_at_once(on_each_database):
    server, http = on_each_database
    odd = "two\nlines, 100%41"
    server.create(candidates=["ended", "running", "a", "b", odd, "d"])
    server.play("v", [0, 1])
    server.call("ReprioritiseCandidate", program_id="p", candidate_id="b", priority=7)
    said = act(http, "move?to=front", "d", odd, "running")
    assert "Moved 2 candidates to the front of the queue. 1 had left the queue." in said
    assert listed(http, state="queued") == [odd, "d", "b", "a"]
    act(http, "move?to=back", odd, "b")
    assert listed(http, state="queued") == ["d", "a", "b", odd]

    said = act(http, "withdraw", "ended", "running", "a", "a", odd)
    assert "Withdrew 3 candidates. 1 had already ended." in said
    assert listed(http, state="withdrawn") == ["running", "a", odd]
    assert (server.status().queued, server.status().running) == (2, 0)
    assert "No candidate is ticked" in act(http, "withdraw")


def test_an_action_can_cover_every_page_of_a_search_or_nothing(server, http, monkeypatch):
    server.create(candidates=[f"{kind}{n}" for n in range(60) for kind in ("old", "new")])
    assert (len(listed(http, search="old")), len(listed(http, search="old", page=2))) == (50, 10)
    assert "Withdrew 60 candidates." in act(http, "withdraw?search=old", every_page=1)
    monkeypatch.setattr(limits, "PAGE_SIZE", 59)
    assert "At most 59 candidates" in act(http, "withdraw", every_page=1)
    assert server.status().queued == 60


def test_a_team_cannot_end_a_test_by_withdrawing_all_of_its_variants(server, http):
    server.create(ab_test={"variants": [{"candidate_id": "a"}, {"candidate_id": "b"}]})
    http.headers["authorization"] = f"Bearer {server.create_key('ann', 'team')}"
    assert "only an admin may do" in act(http, "withdraw", "a", "b")
    assert listed(http, state="running") == ["a", "b"]
