"""`allocator keys`, beside a running server."""

import json
from contextlib import closing

import pytest

from tests.harness import Api, refused
from tests.store.databases import contents


def test_a_key_is_created_used_and_revoked(api, cli, monkeypatch):
    monkeypatch.setenv("ALLOCATOR_DATABASE", api.database_url)
    monkeypatch.setenv("LOGNAME", "ada")
    api.create(candidates=["a"])
    assert "no keys" in cli("keys", "list").stdout
    secret = cli("keys", "create", "edge", "--role", "router", "--program", "p").stdout.strip()
    root = json.loads(cli("keys", "create", "root", "--role", "admin", "--json").stdout)["key"]
    api.maintain()
    with closing(Api(api.address, secret)) as router, closing(Api(api.address, root)) as admin:
        assert router.assign("v")["candidate_id"] == "a"
        with refused("PERMISSION_DENIED"):
            router.assign("v", "other")
        assert cli("keys", "revoke", "edge").returncode == 0
        api.maintain()
        with refused("UNAUTHENTICATED"):
            router.assign("v")
        events = admin.send("ListAuditEvents").events[-3:]
    assert [(each.actor, each.action, each.detail) for each in events] == [
        ("local:ada", "create_key", "edge: router, for p"),
        ("local:ada", "create_key", "root: admin, for every program"),
        ("local:ada", "revoke_key", "edge"),
    ]
    listed = json.loads(cli("keys", "list", "--json").stdout)["keys"]
    assert [(each["name"], each["programs"], bool(each["revoke_time"])) for each in listed] == [
        ("edge", ["p"], True),
        ("root", [], False),
    ]
    assert secret not in cli("keys", "list").stdout + repr(contents(api.database_url))
    assert cli("keys", "revoke", "edge").returncode == 2
    assert "once did" in cli("keys", "create", "edge", "--role", "team").stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["ops", "--role", "owner"],
        ["", "--role", "admin"],
        ["local:root", "--role", "admin"],
        ["Service", "--role", "admin"],
        ["ops", "--role", "team", "--program", "a,b"],
    ],
)
def test_a_bad_key_is_refused_before_anything_is_made(sqlite_url, tmp_path, cli, arguments):
    result = cli("keys", "create", *arguments, "--database", sqlite_url)
    assert (result.returncode, result.stdout, list(tmp_path.iterdir())) == (2, "", [])
