"""Who gets in, from where, and with how much."""

import re
from contextlib import closing

import httpx

from allocator import errors, limits
from allocator.service import programs
from allocator.service.statuses import STATUSES
from allocator.store import keys
from allocator.store.schema import open_database
from allocator.web.routes import ROUTES
from tests.harness import Server

ROUTER, TEAM, ADMIN = {"router", "admin"}, {"team", "admin"}, {"admin"}
ANYONE = {None, "router", "team", "admin"}
OWN_PAGE = {"sec-fetch-site": "same-origin"}

# Written out, so that a new route fails this test until someone has said who may use it.
ALLOWED = {
    "POST /ofrep/v1/evaluate/flags/p": ROUTER,
    "POST /ofrep/v1/evaluate/flags": ROUTER,
    "POST /v1/programs/p/assignments": ROUTER,
    "POST /v1/programs/p/outcomes": ROUTER,
    "GET /metrics": ROUTER | TEAM,
    "GET /readyz": ANYONE,
    "GET /static/style.css": ANYONE,
    "GET /sign-in": ANYONE,
    "POST /sign-in": ANYONE,
    "POST /sign-out": ANYONE,
    "GET /": TEAM,
    "GET /new": TEAM,
    "POST /new": TEAM,
    "POST /programs": ADMIN,
    "GET /programs/p": TEAM,
    "GET /programs/p/settings": TEAM,
    "POST /programs/p/pause": ADMIN,
    "POST /programs/p/resume": ADMIN,
    "GET /programs/p/decisions": TEAM,
    "GET /programs/p/decisions.csv": TEAM,
    "GET /programs/p/candidates": TEAM,
    "GET /programs/p/submit": TEAM,
    "POST /programs/p/submit": TEAM,
    "GET /programs/p/candidate": TEAM,
    "POST /programs/p/candidate/priority": TEAM,
    "POST /programs/p/candidate/withdraw": TEAM,
    "POST /programs/p/candidate/confirm": TEAM,
    "POST /programs/p/candidate/promote": ADMIN,
    "POST /programs/p/candidate/demote": ADMIN,
}


def bearer(secret):
    return {"authorization": f"Bearer {secret}"} if secret else {}


def test_every_route_admits_its_roles_and_no_others(server, http):
    listed = [f"{r.method} {r.path.format(program_id='p', name='style.css')}" for r in ROUTES]
    assert sorted(listed) == sorted(ALLOWED)
    server.create(candidates=["a"])
    secrets = {role: server.create_key(role, role) for role in ("router", "team", "admin")}
    for route, roles in ALLOWED.items():
        for role, secret in ({None: None} | secrets).items():
            # Signing in takes its key from the form, and would itself answer 401 without one.
            form = {"key": secrets["team"]} if route == "POST /sign-in" else None
            http.cookies.clear()
            reply = http.request(*route.split(), data=form, headers=bearer(secret))
            if role in roles:
                assert reply.status_code in (200, 303, 400), (route, role)
            else:
                assert reply.status_code == (403 if role else 401), (route, role)
            assert "default-src 'none'" in reply.headers["content-security-policy"]


def test_a_key_for_one_program_reaches_no_other(server, http):
    server.create("p")
    server.create("mine")
    http.headers.update(bearer(server.create_key("limited", "admin", ["mine"])))
    for route in ALLOWED:
        if re.search(r"/p\b|/metrics", route):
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
    monkeypatch.setattr(limits, "WAITING_BYTES", 1000)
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
        (multipart, part % b"x" * 40 + b"--b--\r\n"),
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
    assert set(counts) == {
        ("http_programs_page", "INTERNAL", "1"),
        ("http_planner_page", "OK", "1"),
        ("http_program_page", "NOT_FOUND", "1"),
        ("http_unlisted", "NOT_FOUND", "2"),
        ("http_forecast", "INVALID_ARGUMENT", "1"),
    }
