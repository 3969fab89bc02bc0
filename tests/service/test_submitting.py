"""No broken payload is queued unseen: through the API, the command line and the dashboard."""

import html
import io
import json
import re

import grpc
import httpx
import pytest

TITLE = {"title": "Today"}
SCHEMA = {"type": "object", "properties": {"title": {"type": "string", "maxLength": 10}}}


def submit(server, payload, **more):
    candidates = [{"candidate_id": "c", "payload": payload}]
    return server.call("SubmitCandidates", program_id="p", candidates=candidates, **more)


def queued(server):
    listed = server.call("ListCandidates", program_id="p").get("candidates", [])
    return [each["payload"] for each in listed]


@pytest.fixture
def run(cli, server, monkeypatch):
    monkeypatch.setenv("ALLOCATOR_SERVER", server.address)
    return cli


def test_a_payload_out_of_shape_is_queued_with_a_warning(server):
    server.create(default_payload=TITLE)
    preview = submit(server, "2. Hello", validate_only=True)
    assert (preview["queued"], queued(server)) == (1, [])
    assert "is text, but the default's is an object with 'title'" in preview["warnings"][0]
    assert submit(server, "2. Hello") == preview
    assert queued(server) == ["2. Hello"]


def test_a_payload_that_breaks_the_schema_is_refused(server):
    server.create(default_payload=TITLE, payload_schema=SCHEMA)
    with pytest.raises(grpc.RpcError, match="longer than 10") as refusal:
        submit(server, {"title": "Far too long a title"})
    assert (refusal.value.code(), queued(server)) == (grpc.StatusCode.INVALID_ARGUMENT, [])
    assert not submit(server, {"title": "Short", "more": 1}).get("warnings")


def test_a_terminal_is_asked_and_a_script_is_warned(server, run, monkeypatch):
    server.create(default_payload=TITLE)
    command = ("candidates", "submit", "p", "--payload")
    assert "Hello" in run(*command, "Hello", "--dry-run").stdout
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdin", terminal("n\n"))
        assert run(*command, '{"titel": "Typo"}').returncode == 1
        assert queued(server) == []
        assert run(*command, "Hello").returncode == run(*command, "[1]", "--yes").returncode == 0
    assert "warning: " in run(*command, "[2]").stderr
    assert queued(server) == [{"title": "Hello"}, [1], [2]]


def test_a_variant_of_an_ab_test_is_checked_too(server, run, monkeypatch, tmp_path):
    test = {"variants": [{"candidate_id": "b", "payload": "Hello"}]}
    file = tmp_path / "test.json"
    file.write_text(json.dumps({"program_id": "t", "default_payload": TITLE, "ab_test": test}))
    monkeypatch.setattr("sys.stdin", terminal("n\ny\n"))
    assert run("programs", "create", file).returncode == 1
    assert not server.call("ListPrograms").get("programs")
    assert run("programs", "create", file).returncode == 0
    [warning] = server.call("GetProgram", program_id="t")["status"]["warnings"]
    assert warning["kind"] == "WARNING_KIND_PAYLOAD_MISMATCH"


def test_the_dashboard_queues_what_it_previewed_once_that_is_accepted(server):
    server.create(default_payload=TITLE)
    with httpx.Client(base_url=server.http_url, trust_env=False, follow_redirects=True) as http:

        def post(**fields):
            return html.unescape(http.post("/programs/p/submit", data=fields).text)

        lines = '1. One\n2. {"a": 1, "b": 2}\n3. {"b": 2, "a": 1}'
        page = http.post("/programs/p/submit", data={"lines": lines, "preview": "yes"}).text
        assert "2 candidates will be queued" in page
        assert "merged line 3 with line 2" in page
        previewed = html.unescape(re.search(r'name="previewed" value="([^"]*)"', page)[1])
        assert "lacks 'title'" in post(previewed=previewed)
        assert "lacks 'title'" in post(lines=lines)
        assert "form is damaged" in post(previewed="[1]")
        assert queued(server) == []
        assert "Queued 2 candidates" in post(previewed=previewed, accept="yes")
    assert queued(server) == [{"title": "One"}, {"a": 1, "b": 2}]


def terminal(typed):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    return Terminal(typed)
