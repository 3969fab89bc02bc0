"""Signed, expiring previews of any candidate, which count nobody."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx

from allocator.store import export
from tests.harness import Server, eventually, refused
from tests.store.databases import contents

NOBODY = {"rules": [{"conditions": [{"attribute": "never", "present": True}]}]}


def preview(api, candidate_id, program_id="p", **fields):
    return api.call("CreatePreview", program_id=program_id, candidate_id=candidate_id, **fields)


def shown(api, token, visitor_id="v"):
    reply = api.call("Assign", program_id="p", visitor_id=visitor_id, preview_token=token)
    each = reply["assignment"]
    assert not each["assignment_id"]
    return each["reason"].removeprefix("ASSIGNMENT_REASON_"), each["candidate_id"], each["payload"]


def test_any_candidate_is_shown_on_any_server_and_nothing_is_written(api):
    api.create(candidates=["ended", "running", "queued"])
    api.play("decides", [0])
    api.assign("enrolled")
    api.send("UpdateProgram", program={"program_id": "p", "audience": NOBODY})
    tokens = {each: preview(api, each)["token"] for each in ("ended", "running", "queued", "")}
    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        before = contents(api.database_url)
        for name, token in tokens.items():
            expected = "PREVIEW", name, {"text": name} if name else "default"
            assert shown(other, token) == shown(api, token, "enrolled") == expected
        assert contents(api.database_url) == before


def test_a_token_that_is_old_or_altered_shows_the_default_and_enrols_nobody(server):
    server.create(candidates=["a", "b"])
    server.create("q", ["a"])
    invalid = "INVALID_PREVIEW", "", "default"
    assert shown(server, f"p~1~{2**33}~{'0' * 32}") == invalid
    token = preview(server, "a", ttl="60s")["token"]
    name, number, expiry, signature = token.split("~")
    altered = [f"{name}~2~{expiry}~{signature}", f"{name}~{number}~9{expiry}~{signature}"]
    altered += [token[:-1], "é\0", "p" + preview(server, "a", "q")["token"][1:]]
    assert [shown(server, each) for each in altered] == [invalid] * len(altered)
    server.advance(59)
    assert shown(server, token)[0] == "PREVIEW"
    server.advance(1)
    assert shown(server, token) == invalid
    assert server.status().visitors == 0


def test_a_token_is_one_visitors_in_a_batch_and_one_programs_on_a_page(server):
    server.create(candidates=["a", "b"])
    server.create("q", ["c"])
    tokens = {"0": preview(server, "b")["token"], "2": preview(server, "c", "q")["token"]}
    asked = {"visitor_ids": ["t", "u", "v"], "preview_tokens": tokens}
    answers = server.call("BatchAssign", program_id="p", **asked)["assignments"]
    assert [each["candidate_id"] for each in answers] == ["b", "a", "a"]
    assert server.status().visitors == 2
    with refused("INVALID_ARGUMENT", "preview_tokens has the index 2"):
        server.send("BatchAssign", program_id="p", visitor_ids=["t"], preview_tokens=tokens)

    with httpx.Client(base_url=server.http_url, trust_env=False) as http:
        batch = http.post("/v1/programs/p/assignments", json=asked).json()["assignments"]
        assert [each["reason"] for each in batch] == [each["reason"] for each in answers]
        single = {"visitor_id": "t", "preview_token": tokens["0"]}
        assert http.post("/v1/programs/p/assignments", json=single).json()["assignment"] == batch[0]
        context = {"targetingKey": "t", "allocator_preview": tokens["0"]}
        flag = http.post("/ofrep/v1/evaluate/flags/p", json={"context": context}).json()
        assert (flag["value"], flag["reason"]) == ({"text": "b"}, "TARGETING_MATCH")


def test_a_batch_with_a_preview_does_not_wait_for_a_teams_slow_queries(server, monkeypatch):
    """Any stranger can put a token in an address, and an SDK batches them with everyone else."""
    server.create(candidates=["a"])
    begun, may_end = [], threading.Event()

    def read_slowly(*_):
        begun.append(True)
        may_end.wait(20)
        return ()

    monkeypatch.setattr(export, "stretches", read_slowly)
    with ThreadPoolExecutor(3) as threads:
        slow = [threads.submit(server.send, "ExportAssignments", program_id="p") for _ in range(3)]
        eventually(lambda: len(begun) >= 2)
        asked = {"visitor_ids": ["t", "u"], "preview_tokens": {"0": "junk"}}
        answers = server.send("BatchAssign", program_id="p", **asked).assignments
        were_done = [each.done() for each in slow]
        may_end.set()
    assert ([each.candidate_id for each in answers], any(were_done)) == (["", "a"], False)


def test_the_link_keeps_the_pages_own_address(server):
    page = "https://shop.example/a%20b?q=x+y&allocator_preview=old&flag#top"
    server.create(candidates=["a"], preview_url=page)
    made = preview(server, "a")
    query = f"allocator_preview={made['token']}"
    assert made["url"] == f"https://shop.example/a%20b?q=x+y&flag&{query}#top"
    assert preview(server, "a", page_url="http://[::1]:8/")["url"] == f"http://[::1]:8/?{query}"


def test_bad_requests_are_refused(server):
    server.create(candidates=["a"])
    with refused("NOT_FOUND", "'absent'"):
        preview(server, "absent")
    for ttl in ("0s", "-5s", "2592001s", "315576000000s"):
        with refused("INVALID_ARGUMENT", "ttl must be between a second and 30 days"):
            preview(server, "a", ttl=ttl)
    for url in (
        "javascript:alert(1)",
        "/sale",
        "https://",
        "https://a/\nb",
        "http://[",
        " http://a",
    ):
        with refused("INVALID_ARGUMENT", "page_url must be a whole address"):
            preview(server, "a", page_url=url)
        with refused("INVALID_ARGUMENT", "preview_url must be a whole address"):
            server.create("q", preview_url=url)
