"""What the pages say and draw, read as plain HTTP."""

import csv
import html
import io
import random
import re
import sqlite3
from contextlib import closing

import httpx
import numpy as np
import openpyxl
import pytest

from allocator import limits, units
from allocator.errors import Unavailable
from allocator.service.decisions import list_decisions
from tests.harness import Server
from tests.web.reading import line, links, words

NUMERIC = {"normal": {"mean": 10, "sd": 1, "observation_sd": 3}}
KINDS = {
    "above": {"search": {}},
    "below": {"search": {"target": {"below": 0.4}}},
    "lift": {"search": {"prior": {"lift": {"spread": 0.5}}, "target": {"lift": 0.05}}},
    "numeric": {"search": {"prior": NUMERIC, "target": {"above": 10}}},
    "never-rejects": {
        "search": {"prior": NUMERIC, "target": {"below": 10}, "fixed_sample": {"size": 50}}
    },
    "msprt": {"goals": [{"goal_id": "buy"}, {"goal_id": "€/visit", "numeric": True}]},
    "miller": {"miller": {"lift": 0.5}},
    "girshick": {"girshick": {"baseline": 0.4, "lift": 0.3}},
    "fixed": {"fixed_horizon": {"visitors_per_arm": 60}},
}


def crawl(http, wanted="^(?!.*order=)"):
    """Every page that can be reached by links that match `wanted`."""
    pages, waiting = {}, ["/"]
    while waiting:
        if (path := waiting.pop()) not in pages:
            pages[path] = reply = http.get(path)
            assert reply.status_code == 200, path
            if "html" in reply.headers["content-type"]:
                prose = re.sub(r'(?s)<pre id="snippet".*?</pre>', "", reply.text)
                assert not re.search(r"\b(nan|inf|None)\b(?! yet)", prose), path
                assert not re.search(r'(src|href|action)="(?![/#])', reply.text), path
                waiting += filter(re.compile(wanted).search, links(reply))
    return pages


def test_every_kind_of_program_is_drawn_before_and_after_traffic(server, http):
    assert "No programs yet" in words(http.get("/"))
    for name, kind in KINDS.items():
        if "search" in kind:
            server.create(name, ["a", "b"], **kind)
        else:
            server.create(name, ab_test={"variants": [{"candidate_id": "a"}]} | kind)
    crawl(http, "/programs/[^/]*$|candidate\\?id=a")
    chance = random.Random(1)
    for name in KINDS:
        for step, count in enumerate((1, 20, 200)):
            visitors = [f"{step}-{number}" for number in range(count)]
            shown = server.assign_all(visitors, name)
            values = {
                visitor: chance.gauss(11, 3)
                if KINDS[name].get("search", {}).get("prior") is NUMERIC
                else int(chance.random() < (0.3 if each.control else 0.8))
                for visitor, each in zip(visitors, shown, strict=True)
            }
            server.report_all(values, name)
            assert http.get(f"/programs/{name}?chart=a").status_code == 200
    server.advance(3601)
    pages = crawl(http, r"/programs/(msprt\?.*|[^/]*(/candidates|/decisions)?)$|candidate\?id=a")
    for name in KINDS:
        assert len(line(pages[f"/programs/{name}/candidate?id=a"], "series"))
    assert "weighs the evidence only when it stops" in words(pages["/programs/miller"])
    assert "Goal: €/visit" in words(pages["/programs/msprt?goal=%E2%82%AC%2Fvisit"])


def test_the_pages_read_from_postgresql_too(postgres_url):
    with (
        closing(Server(postgres_url)) as server,
        httpx.Client(base_url=server.http_url, trust_env=False) as http,
    ):
        server.create(candidates=["a", "b"])
        server.play("v", [1] * 5)
        server.call("ConfirmCandidate", program_id="p", candidate_id="a")
        assert "Confirmation Running" in words(crawl(http)["/programs/p/candidate?id=a"])


@pytest.mark.parametrize(("target", "good"), [({"above": 0.5}, 1), ({"below": 0.5}, 0)])
def test_a_path_runs_between_its_thresholds_and_ends_beyond_one(server, http, target, good):
    def heights(candidate_id):
        """Down the page, at the path's end: the accept threshold, the path, and the reject one."""
        reply = http.get("/programs/p/candidate", params={"id": candidate_id})
        x, y = line(reply, "series")[-1]
        return np.interp(x, *line(reply, "accept").T), y, np.interp(x, *line(reply, "reject").T)

    server.create(candidates=["winner", "loser"], search={"target": target})
    server.play("u", [good] * 3)
    accept, path, reject = heights("winner")
    assert accept < path < reject
    server.play("v", [good, 1 - good])
    accept, path, _ = heights("winner")
    assert path < accept
    _, path, reject = heights("loser")
    assert path > reject


def test_an_ab_test_shows_the_figures_of_the_api(server, http, fixed_salt):
    server.create(ab_test={"variants": [{"candidate_id": "b"}]})
    chance, visitors = random.Random(2), [f"v{number}" for number in range(1500)]
    shown = zip(visitors, server.assign_all(visitors), strict=True)
    server.report_all({v: int(chance.random() < (0.2 if a.control else 0.4)) for v, a in shown})
    [result] = server.send("GetAbTestResults", program_id="p").comparisons
    reply = http.get("/programs/p")
    assert f"Lift {units.lift(result.lift)}" in words(reply)
    assert f"Real q-value {units.p_value(result.q_value)}" in words(reply)
    assert len(line(reply, "series")) > 10
    assert line(reply, "series")[-1, 1] < line(reply, "zero")[0, 1]


def test_warnings_are_shown_at_a_glance(server, http):
    server.create("dry")
    server.create("silent", ab_test={"variants": [{"candidate_id": "b"}]})
    server.assign_all([f"v{number}" for number in range(200)], "silent")
    server.advance(7200)
    assert re.search(
        "dry .* Queue running dry.* silent .* No outcomes arriving", words(http.get("/"))
    )


def test_the_new_warnings_have_names_and_advice(server, http):
    server.create(candidates=["winner", "next"])
    server.play("v", [1] * 4)
    server.call("PromoteCandidate", program_id="p", candidate_id="winner")
    server.create("late", ["a"], search={"fixed_sample": {"size": 50}})
    visitors = [f"v{number}" for number in range(10)]
    server.assign_all(visitors, "late")
    server.advance(2 * 3600)
    server.report_all(dict.fromkeys(visitors, 1), "late")
    for program_id, kind, name in (
        ("p", "PROMOTION_UNSEEN", "Nobody sees the default"),
        ("late", "LATE_OUTCOMES", "Late outcomes"),
    ):
        assert name in words(http.get("/"))
        said = words(http.get(f"/programs/{program_id}"))
        assert f"{name}. {server.warnings(program_id)[kind]}" in said


def test_a_program_from_a_newer_release_is_named_and_not_called_absent(server, http):
    server.create()
    server.stop()
    with closing(sqlite3.connect(server.database_url.removeprefix("sqlite:///"))) as file, file:
        file.execute("UPDATE programs SET settings = json_set(settings, '$.from_the_future', 1)")
    server.start()
    said = words(http.get(f"{server.http_url}/"))
    assert "This server needs an upgrade to show p," in said
    assert "No programs yet" not in said
    reply = http.get(f"{server.http_url}/programs/p")
    assert (reply.status_code, "newer release" in words(reply)) == (503, True)


def test_a_long_queue_is_paged_in_order(server, http):
    server.create(candidates=[f"c{number}" for number in range(120)])
    pages = crawl(http, r"/programs/p$|state=queued(&page=[23])?$").items()
    places = [re.findall(r'"place">(\d+)', page.text) for path, page in pages if "state" in path]
    assert [int(each) for page in places for each in page] == list(range(1, 121))


def test_the_log_is_filtered_and_paged_newest_first(server, http):
    def sequences(**filters):
        found, path = [], httpx.URL("/programs/p/decisions", params=filters)
        while path:
            reply = http.get(path)
            found += map(int, re.findall(r'<li data-key="(\d+)"', reply.text))
            older = re.search(r'href="([^"]*)" rel="next"', reply.text)
            path = older and html.unescape(older[1])
        return found

    server.create(candidates=[f"c{number}" for number in range(70)])
    server.play("u", [0] * 60)
    server.advance(86_400)  # To 16 January 2027.
    server.play("v", [1] * 4)
    assert sequences() == list(range(61, 0, -1))
    assert sequences(verdict="rejected") == sequences(until="2027-01-15") == sequences()[1:]
    assert sequences(verdict="discovered") == sequences(since="2027-01-16") == [61]
    assert sequences(candidate="c7", since="0001-01-01", until="9999-12-31") == [8]
    assert server.decisions()[-1]["summary"] in words(http.get("/programs/p/decisions"))
    assert "No decision matches" in words(http.get("/programs/p/decisions?verdict=withdrawn"))


def test_a_bad_address_is_explained(server, http):
    server.create()
    server.create("ab", ab_test={"variants": [{"candidate_id": "b"}]})
    for path, status, message in [
        ("p/decisions?since=yesterday", 400, "must be a date"),
        ("p/decisions.csv?verdict=won", 400, "one of discovered"),
        ("p/decisions?page=abc", 400, "page_token"),
        ("p/decisions?candidate=%00", 400, "NUL"),
        ("p/candidate", 400, "candidate_id is empty"),
        ("p/candidate?id=nope", 404, "no candidate 'nope'"),
        ("ab?goal=nope", 404, "no goal 'nope'"),
        ("nope/decisions.csv", 404, "no program 'nope'"),
    ]:
        reply = http.get(f"/programs/{path}")
        assert (reply.status_code, message in words(reply)) == (status, True), path


def test_the_export_is_the_command_lines_and_holds_no_formula(server, http, cli, monkeypatch):
    ids = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", 'a,"b"\nc', "🙂"]
    server.create(candidates=ids)
    server.play("v", [1, 1, 1, 1] + [0] * 6)
    monkeypatch.setattr(limits, "PAGE_SIZE", 3)
    reply = http.get("/programs/p/decisions.csv")
    assert reply.headers["transfer-encoding"] == "chunked"
    rows = list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"), newline="")))
    inert = [*(f"'{each}" for each in ids[:4]), "'\t'=1", *ids[5:]]
    assert [row["candidate_id"] for row in rows] == inert
    assert {row["policy_control_ratio"] for row in rows} == {"1"}

    printed = cli("decisions", "list", "p", "--csv", "--server", server.address).stdout
    assert rows == list(csv.DictReader(io.StringIO(printed, newline="")))
    assert http.get("/programs/p/decisions.csv?verdict=discovered").text.count("\r\n") == 2


def test_an_export_that_fails_midway_does_not_pass_for_whole(server, http, monkeypatch):
    async def first_page_only(*arguments):
        if isinstance(arguments[-1], str):
            raise Unavailable("the database has gone")
        return await list_decisions(*arguments)

    server.create(candidates=["a", "b"])
    server.play("v", [0, 0])
    monkeypatch.setattr(limits, "PAGE_SIZE", 1)
    monkeypatch.setattr("allocator.service.decisions.list_decisions", first_page_only)
    with pytest.raises(httpx.RemoteProtocolError):
        http.get("/programs/p/decisions.csv")


def test_uploads_are_read_as_people_save_them(server, http):
    def upload(name, content, **options):
        files = {"file": (name, content)}
        path = "/programs/p/submit?way=file"
        return http.post(path, files=files, data=options, follow_redirects=True)

    server.create()
    saved = "sep=;\r\nCandidate ID;Payload;Priority\r\n007;Café;2\r\n".encode("utf-16")
    assert "Queued 1 candidate." in words(upload("idées.csv", saved))
    assert "Queued 0 candidates. Skipped 1" in words(upload("idées.csv", saved))

    book, content = openpyxl.Workbook(), io.BytesIO()
    for name in ("May", "June"):
        sheet = book.create_sheet(name)
        sheet.append(["id", "title"])
        sheet.append([name, f"From {name}"])
    book.save(content)
    assert "several sheets" in words(upload("ideas.xlsx", content.getvalue()))
    assert "Queued 1 candidate." in words(upload("ideas.xlsx", content.getvalue(), sheet="June"))

    for content in (b"", b"payload,priority\nfine,1\nfaulty,high\n", b"PK\x03\x04 cut short"):
        assert upload("bad.csv", content).status_code == 400
    assert upload("taken.csv", b"id,payload\nnew,x\n007,other\n").status_code == 409
    queued = server.call("ListCandidates", program_id="p")["candidates"]
    assert [(each["candidate_id"], each["payload"], each["priority"]) for each in queued] == [
        ("007", "Café", 2),
        ("June", "From June", 0),
    ]


def test_an_archived_program_offers_no_action(server, http):
    server.create(candidates=["winner", "waiting"])
    server.play("v", [1] * 4)
    server.call("ArchiveProgram", program_id="p")
    assert "/programs/p" not in links(http.get("/"))
    pages = crawl(http)
    assert "/programs/p/candidate?id=winner" in pages
    own = (page for path, page in pages.items() if path.startswith("/programs/p"))
    forms = (form for each in own for form in re.findall(r'(?s)method="post".*?</form>', each.text))
    assert not any("<button" in form for form in forms)
    assert http.post("/programs/p/resume").status_code == 409
