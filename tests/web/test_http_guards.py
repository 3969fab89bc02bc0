"""Who gets in, from where, and with how much."""

import re
from contextlib import closing
from typing import NamedTuple

import httpx
import pytest

from allocator import errors, limits
from allocator.service import programs
from allocator.service.statuses import STATUSES
from allocator.store import keys
from allocator.store.schema import open_database
from tests.compatibility.surface import routes
from tests.harness import Server
from tests.receiver import Receiver

ROUTER, TEAM, ADMIN = {"router", "admin"}, {"team", "admin"}, {"admin"}
ANYONE = {None, "router", "team", "admin"}
OWN_PAGE = {"sec-fetch-site": "same-origin"}
PLAN = {
    "program_id": "planned",
    "typical_rate": "20%",
    "spread": "0.1",
    "target_kind": "above",
    "target": "25%",
    "visitors_per_week": "1000",
    "candidates_per_week": "20",
}
FILE = '{"program_id": "p", "search": {"target": {"lift": 0.05}}}'
RECORDED = b"variant,visitors,conversions\ncontrol,1000,40\nb,1000,90\n"
RECEIVER = "the address of the test's receiver"


class Use(NamedTuple):
    """Who may use a route, a proper request for it, and words that show that the request worked."""

    roles: set
    words: str
    form: dict | None = None
    json: dict | None = None
    files: dict | None = None
    status: int = 200


# Written out, so that a new route fails this test until someone has said who may use it. They are
# tried in this order, on a program whose candidate "won" is discovered and "last" is queued.
ALLOWED = {
    "POST /ofrep/v1/evaluate/flags/p": Use(
        ROUTER, '"next"', json={"context": {"targetingKey": "v"}}
    ),
    "POST /ofrep/v1/evaluate/flags": Use(ROUTER, '"flags"', json={}),
    "POST /v1/programs/p/assignments": Use(ROUTER, '"next"', json={"visitor_id": "v"}),
    "POST /v1/programs/p/outcomes": Use(ROUTER, "RECORDED", json={"visitor_id": "v", "value": 1}),
    "POST /v1/events": Use(
        ROUTER, "NO_LISTENER", json={"events": [{"visitor_id": "v", "name": "signup"}]}
    ),
    "OPTIONS /v1/events": Use(ANYONE, ""),
    "OPTIONS /ofrep/v1/evaluate/flags/p": Use(ANYONE, ""),
    "OPTIONS /ofrep/v1/evaluate/flags": Use(ANYONE, ""),
    "OPTIONS /v1/programs/p/assignments": Use(ANYONE, ""),
    "OPTIONS /v1/programs/p/outcomes": Use(ANYONE, ""),
    "GET /metrics": Use(ROUTER | TEAM, "allocator_calls_total"),
    "GET /readyz": Use(ANYONE, "ready"),
    "GET /livez": Use(ANYONE, "alive"),
    "GET /static/style.css": Use(ANYONE, "color"),
    "GET /sign-in": Use(ANYONE, 'name="key"'),
    "POST /sign-in": Use(ANYONE, "/programs/p"),
    "POST /sign-out": Use(ANYONE, 'name="key"'),
    "GET /": Use(TEAM, "/programs/p"),
    "GET /new?kind=search": Use(TEAM, 'name="typical_rate"'),
    "POST /new": Use(TEAM, "discoveries", PLAN),
    "POST /programs": Use(ADMIN, "Created", PLAN),
    "GET /programs/p": Use(TEAM, "id=won"),
    "GET /programs/p/settings": Use(TEAM, "horizon"),
    "POST /programs/p/settings": Use(ADMIN, "Saved", {"description": "x", "was.description": ""}),
    "POST /programs/p/settings/file": Use(
        ADMIN, "Nothing was changed", {"program_file": FILE, "was.program_file": FILE}
    ),
    "GET /programs/p/refit": Use(TEAM, "In use"),
    "POST /programs/p/refit": Use(ADMIN, "fitted prior", {"prior": '{"beta": {"a": 1, "b": 1}}'}),
    "GET /programs/p/setup": Use(TEAM, "ALLOCATOR_API_KEY"),
    "GET /programs/p/audience": Use(TEAM, "Who takes part"),
    "POST /programs/p/audience": Use(ADMIN, "Saved the audience", {"leave_out": "ann"}),
    "GET /programs/p/candidate/preview?id=last": Use(TEAM, "Make the link"),
    "POST /programs/p/candidate/preview?id=last": Use(
        TEAM, "allocator_preview=", {"page_url": "https://shop.example", "ttl": "1 day"}
    ),
    "GET /programs/p/webhooks": Use(ADMIN, "Add a webhook"),
    "POST /programs/p/webhooks": Use(
        ADMIN,
        "Added chat",
        {"webhook_id": "chat", "url": RECEIVER, "format": "text", "kinds": "warning"},
    ),
    "POST /programs/p/webhooks/ping?id=chat": Use(ADMIN, "accepted it"),
    "POST /programs/p/webhooks/delete?id=chat": Use(ADMIN, "Deleted chat"),
    "GET /analyze": Use(TEAM, 'type="file"'),
    "POST /analyze": Use(TEAM, "beats", files={"file": ("test.csv", RECORDED)}),
    "POST /programs/p/pause": Use(ADMIN, "/programs/p/resume"),
    "POST /programs/p/resume": Use(ADMIN, "/programs/p/pause"),
    "GET /programs/p/decisions": Use(TEAM, "id=won"),
    "GET /programs/p/decisions.csv": Use(TEAM, ",won,"),
    "GET /programs/p/candidates": Use(TEAM, "id=last"),
    "GET /programs/p/submit": Use(TEAM, 'name="lines"'),
    "POST /programs/p/submit": Use(TEAM, "Queued 1 candidate", {"lines": "Hello"}),
    "GET /programs/p/candidate?id=won": Use(TEAM, "candidate/confirm"),
    "POST /programs/p/candidate/priority?id=last": Use(TEAM, "number 1 in", {"priority": "5"}),
    "POST /programs/p/candidates/move": Use(TEAM, "Moved 1 candidate", {"id": "later"}),
    "POST /programs/p/candidates/withdraw": Use(TEAM, "Withdrew 0 candidates", {"id": "won"}),
    "POST /programs/p/pin": Use(ADMIN, "has no champion to pin", status=409),
    "POST /programs/p/unpin": Use(ADMIN, "has no champion to pin", status=409),
    "POST /programs/p/candidate/withdraw?id=last": Use(TEAM, "Withdrew"),
    "POST /programs/p/candidate/confirm?id=won": Use(TEAM, "now in an A/B test"),
    "POST /programs/p/candidate/promote?id=won": Use(ADMIN, "Promoted."),
    "POST /programs/p/candidate/demote?id=won": Use(ADMIN, "Undone."),
    "POST /programs/p/archive": Use(ADMIN, "Archived p."),
}


@pytest.fixture
def server(sqlite_url):
    with closing(Server(sqlite_url, allow_webhook_network=["127.0.0.1"])) as running:
        yield running


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def bearer(secret):
    return {"authorization": f"Bearer {secret}"} if secret else {}


def test_every_route_says_who_may_use_it():
    served = [each.format(program_id="p", name="style.css") for each in routes()]
    assert sorted(served) == sorted(route.partition("?")[0] for route in ALLOWED)


@pytest.mark.parametrize("role", [None, "router", "team", "admin"])
def test_every_route_works_for_its_roles_and_no_others(server, http, receiver, role):
    server.create(candidates=["won", "next", "later", "last"])
    server.play("early", [1, 1, 1, 1])
    secrets = {each: server.create_key(each, each) for each in ("router", "team", "admin")}
    http.headers.update(bearer(secrets.get(role)))
    for route, use in ALLOWED.items():
        http.cookies.clear()
        # Signing in takes its key from the form, and the page that follows takes the cookie.
        signing_in = route == "POST /sign-in"
        form = {"key": secrets["team"]} if signing_in else use.form
        if form and form.get("url") == RECEIVER:
            form = form | {"url": receiver.url}
        reply = http.request(*route.split(), data=form, json=use.json, files=use.files)
        assert "default-src 'none'" in reply.headers["content-security-policy"]
        if role not in use.roles:
            assert reply.status_code == (403 if role else 401), route
            continue
        if reply.status_code == 303:
            reply = http.get(
                reply.headers["location"], headers={"authorization": ""} if signing_in else {}
            )
        assert reply.status_code == (204 if "OPTIONS" in route else use.status), (route, reply.text)
        assert use.words in reply.text, route


def test_a_key_for_one_program_reaches_no_other(server, http):
    server.create("p")
    server.create("mine")
    http.headers.update(bearer(server.create_key("limited", "admin", ["mine"])))
    for route in ALLOWED:
        if re.search(r"/p\b|/metrics", route) and ALLOWED[route].roles != ANYONE:
            assert http.request(*route.split()).status_code == 403, route
    assert re.findall(r'href="/programs/(\w+)"', http.get("/").text) == ["mine"]


def test_what_is_not_listed_is_refused(server, http):
    server.create()
    for path in ("/admin", "/static/app.py", "/static/%2e%2e%2fapp.py", "/programs/p/", "/%00"):
        assert http.get(path).status_code == 404, path
    reply = http.get("/programs/p/pause")
    assert (reply.status_code, reply.headers["allow"]) == (405, "POST")
    assert http.delete("/programs/p").status_code == 405
    assert server.call("GetProgram", program_id="p")["state"].endswith("ACTIVE")


def test_without_keys_only_a_local_name_and_origin_are_answered(server, http):
    server.create(candidates=["a"])
    strangers = [
        *({"host": name} for name in ("rebound.example", "localhost.example", "127.0.0.1.example")),
        *({"origin": origin} for origin in ("https://other.example", "null", "http://127.0.0.1:1")),
    ]
    for route in ALLOWED:
        for headers in strangers:
            assert http.request(*route.split(), headers=headers).status_code == 403, route
    for host in ("localhost", "LOCALHOST:8080", "127.0.0.1:9", "[::1]:8080"):
        assert http.get("/", headers={"host": host, "origin": f"http://{host}"}).status_code == 200


def test_a_cookie_changes_nothing_from_another_site(server, http):
    server.create()
    http.post("/sign-in", data={"key": server.create_key("ann", "admin")})
    elsewhere = [
        {},
        {"origin": "https://other.example"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site", "origin": server.http_url},
    ]
    for path in (route.split()[1] for route in ALLOWED if re.match("POST /(?!ofrep|v1)", route)):
        for headers in elsewhere:
            assert http.post(path, headers=headers).status_code == 403, (path, headers)
    # Routers' endpoints take no cookie at all.
    assert http.post("/v1/programs/p/outcomes", headers=OWN_PAGE).status_code == 401
    for headers in (OWN_PAGE, {"origin": server.http_url}):
        assert http.post("/programs/p/pause", headers=headers).status_code == 303


def test_a_sign_in_holds_on_another_server_until_its_key_is_revoked(server, http):
    server.create()
    secret = server.create_key("ann", "team")
    # What a load balancer that ends TLS passes on.
    balanced = {"host": "allocator.example", "origin": "https://allocator.example"}
    reply = http.post("/sign-in", data={"key": f" {secret}\n"}, headers=balanced)
    cookie, *attributes = reply.headers["set-cookie"].split("; ")
    assert {"HttpOnly", "Secure", "SameSite=lax"} <= set(attributes)

    with (
        closing(Server(server.database_url)) as second,
        httpx.Client(
            base_url=second.http_url, headers=balanced | {"cookie": cookie}, trust_env=False
        ) as other,
    ):
        assert other.post("/programs/p/submit", data={"lines": "Hello"}).status_code == 303
        with closing(open_database(server.database_url)) as database, database.write() as writing:
            keys.revoke(writing, "ann", server.clock())
        second.maintain()
        reply = other.get("/programs/p")
        assert reply.status_code == 401
        assert "unknown or revoked" in reply.text


def test_signing_in_refuses_the_wrong_keys_and_stays_on_this_site(server, http):
    assert http.get("/sign-in").headers["location"] == "/"
    router, team = server.create_key("edge", "router"), server.create_key("ann", "team")
    for secret, status in (("", 401), ("alc_wrong", 401), (router, 403)):
        reply = http.post("/sign-in", data={"key": secret})
        assert (reply.status_code, "set-cookie" in reply.headers) == (status, False)
        assert not secret or secret not in reply.text
    outside = ["//other.example", "https://other.example", "/\\other.example", "/\t/other.example"]
    for wanted, reached in [*((each, "/") for each in outside), ("/new?a=%2F", "/new?a=%2F")]:
        reply = http.post("/sign-in", data={"key": team, "next": wanted}, headers=OWN_PAGE)
        assert reply.headers["location"] == reached


def test_bodies_are_bounded_whether_or_not_they_state_their_length(server, http):
    server.create()
    flag = "/ofrep/v1/evaluate/flags/p"
    assert http.post(flag, content=b" " * 70_000).status_code == 413
    assert http.post(flag, content=(b" " * 10_000 for _ in range(7))).status_code == 413
    upload = {"file": ("big.csv", b"x" * limits.REQUEST_BYTES)}
    assert http.post("/programs/p/submit?way=file", files=upload).status_code == 413


def test_a_full_server_says_to_retry_and_then_recovers(server, http, monkeypatch):
    server.create()
    monkeypatch.setattr(limits, "WAITING_BYTES", 2000)
    server.restart()
    http.base_url = server.http_url
    reply = http.post("/programs/p/submit", data={"lines": "x" * 1000})
    assert (reply.status_code, reply.headers["retry-after"]) == (429, "1")
    for letter in "ab":
        assert http.post("/programs/p/submit", data={"lines": letter * 900}).status_code == 303


def test_damaged_forms_are_refused_whole(server, http):
    server.create()
    part = b'--b\r\ncontent-disposition: form-data; name="lines"\r\n\r\n%s\r\n'
    multipart = "multipart/form-data; boundary=b"
    for content_type, body in [
        ("multipart/form-data", part % b"no boundary"),
        (multipart, part % b"one" + part % b"cut short"),
        (multipart, part % b"\xff" + b"--b--\r\n"),
        (multipart, part % b"x" * 2001 + b"--b--\r\n"),
        (multipart, b"--b\r\n\r\nno name\r\n--b--\r\n"),
        (multipart, b"nonsense"),
        ("application/x-www-form-urlencoded", b"lines=%ff"),
    ]:
        reply = http.post(
            "/programs/p/submit", content=body, headers={"content-type": content_type}
        )
        assert reply.status_code == 400, body
    assert server.status().queued == 0


def test_every_error_has_a_status():
    assert set(errors.AllocatorError.__subclasses__()) <= set(STATUSES)


def test_calls_are_counted_and_a_bug_stays_in_the_log(server, http, monkeypatch):
    async def broken(*_, **__):
        raise RuntimeError("a private detail")

    monkeypatch.setattr(programs, "list_programs", broken)
    reply = http.get("/")
    assert (reply.status_code, "private" in reply.text) == (500, False)
    for path in ("/new", "/programs/nope", "/one", "/another"):
        http.get(path)
    http.post("/new")
    counts = re.findall(
        r'allocator_calls_total\{method="(\w+)",status="(\w+)"\} (\d+)', http.get("/metrics").text
    )
    assert {each for each in counts if each[2] != "0"} == {
        ("http_programs_page", "INTERNAL", "1"),
        ("http_planner_page", "OK", "1"),
        ("http_program_page", "NOT_FOUND", "1"),
        ("http_unlisted", "NOT_FOUND", "2"),
        ("http_forecast", "INVALID_ARGUMENT", "1"),
    }
