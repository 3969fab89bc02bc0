"""The set-up page's code, run just as it is shown."""

import html
import os
import re
import subprocess
import sys

import pytest

from tests.client.typescript import PACKAGE, build
from tests.web.reading import words

AWKWARD = 'it\'s "$HOME" `id` \\n\n\u2028 </pre> é🙂'
PAYLOAD = {"text": AWKWARD, "on": True, "sizes": [1.5, None]}
CONDITIONS = [
    {"attribute": "country", "one_of": [AWKWARD]},
    {"attribute": "country", "one_of": ["DE"], "negate": True},
    {"attribute": "age", "at_most": 17, "negate": True},
    {"attribute": "app", "version_below": "2.0"},
    {"attribute": "user_agent", "crawler": False},
    {"attribute": "staff", "present": False},
]
SPEND = [
    {"goal_id": "orders", "event": AWKWARD, "aggregation": "AGGREGATION_COUNT"},
    {"goal_id": "spend", "event": AWKWARD, "aggregation": "AGGREGATION_SUM", "covariate": "before"},
    {"goal_id": AWKWARD},
]


@pytest.fixture(params=["python", "typescript", "http"])
def run_snippet(request, http, tmp_path):
    """It runs the program's snippet in one of the languages, and gives what that printed."""
    sdk = request.param
    command = {
        "python": [sys.executable, "try.py"],
        "typescript": ["node", "try.mjs"],
        "http": ["bash", "try.sh"],
    }[sdk]
    if sdk == "typescript":
        build()
        (tmp_path / "node_modules").mkdir()
        (tmp_path / "node_modules" / "experiment-allocator-client").symlink_to(PACKAGE)

    def run(program_id, **environment):
        page = http.get(f"/programs/{program_id}/setup", params={"sdk": sdk}).text
        code = html.unescape(re.search(r'id="snippet"[^>]*>(.*?)</pre>', page, re.DOTALL)[1])
        (tmp_path / command[1]).write_text(code)
        environment = os.environ | environment | {"no_proxy": "127.0.0.1"}
        return subprocess.check_output(
            command, cwd=tmp_path, env=environment, text=True, timeout=60
        )

    return run


def test_the_code_runs_as_pasted_and_turns_the_page_green(server, http, run_snippet):
    server.create(candidates=["first"])
    assert "First assignment : waiting" in words(http.get("/programs/p/setup"))
    assert "first" in run_snippet("p")
    assert (server.status().visitors, server.status().outcomes) == (1, 1)
    page = words(http.get("/programs/p/setup"))
    assert "First assignment : done" in page
    assert "First outcome : done" in page

    # The most that a snippet has to carry: a key, an audience, amounts and awkward text.
    server.create(
        "q",
        default_payload=PAYLOAD,
        audience={"rules": [{"conditions": CONDITIONS}]},
        ab_test={"variants": [{"candidate_id": "b", "payload": PAYLOAD}], "goals": SPEND},
    )
    http.headers["x-api-key"] = admin = server.create_key("ann", "admin")
    server.metadata = [("authorization", f"Bearer {admin}")]
    assert "sizes" in run_snippet("q", ALLOCATOR_API_KEY=server.create_key("edge", "router"))
    assert "First outcome : done" in words(http.get("/programs/q/setup"))
    server.advance(7200)
    arms = server.send("GetAbTestResults", program_id="q").arms
    assert [sum(arm.goals[goal].total for arm in arms) for goal in range(3)] == [1, 19.5, 0]


def test_the_code_names_the_server_as_the_browser_did(server, http):
    server.create()
    http.headers["x-api-key"] = server.create_key("ann", "team")
    behind_a_proxy = {"host": "lab.example", "x-forwarded-proto": "https"}
    assert (
        "https://lab.example/v1/"
        in http.get("/programs/p/setup?sdk=http", headers=behind_a_proxy).text
    )
    port = server.address.rpartition(":")[2]
    for host, name in (
        ("lab.example:8080", "lab.example"),
        ("[::1]:8080", "[::1]"),
        ("[::1]", "[::1]"),
    ):
        assert f"{name}:{port}" in http.get("/programs/p/setup", headers={"host": host}).text
