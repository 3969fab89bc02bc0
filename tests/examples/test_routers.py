"""The two example routers, each as a process in front of a real server."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import pytest

from tests.harness import Api, eventually

ROOT = Path(__file__).parents[2]
SHOP = ROOT / "examples" / "shop"


@pytest.fixture
def service(server, cli):
    for command in (
        ("programs", "create", SHOP / "program.toml"),
        ("candidates", "submit", "shop-button", SHOP / "candidates.csv"),
    ):
        done = cli(*command, "--server", server.address)
        assert done.returncode == 0, done.stderr
    return server


@contextmanager
def running(command, service):
    """A browser for the example, which is stopped with SIGTERM afterwards."""
    settings = {
        "ALLOCATOR_SERVER": service.address,
        "ALLOCATOR_API_KEY": service.create_key("router", "router"),
        "ALLOCATOR_TIMEOUT": "2",
        "PORT": "0",
    }
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | settings, **output) as process:
        try:
            urls = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stdout)
            url = next(filter(None, urls), None)
            assert url, "the example ended without listening"
            with httpx.Client(base_url=url[0], trust_env=False, timeout=60) as browser:
                yield browser
        finally:
            process.terminate()


def counts(service):
    with closing(Api(service.address, service.create_key("team", "team"))) as team:
        status = team.status("shop-button")
    return status.visitors, status.outcomes


def test_the_shop_sells_through_an_outage(service):
    with running([sys.executable, SHOP / "shop.py", "--port", "0"], service) as browser:
        eventually(lambda: "<button>Buy now</button>" in browser.get("/").text)
        service.stop()
        assert "<button>Add to basket</button>" in browser.get("/").text
        assert "Thank you" in browser.post("/buy", follow_redirects=True).text
        service.start()
    assert counts(service) == (1, 1)


@pytest.mark.skipif(not (shutil.which("node") and shutil.which("npm")), reason="needs node and npm")
def test_the_node_router(service, tmp_path):
    folder = tmp_path / "examples" / "node-router"
    ignore = shutil.ignore_patterns("node_modules")
    shutil.copytree(ROOT / "examples" / "node-router", folder, ignore=ignore)
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    install = ["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    subprocess.run(install, cwd=folder, check=True, timeout=300)
    payload = {"button": "Köp 買", "sizes": [0, 2.5], "bold": False, "badge": None}
    candidate = {"candidate_id": "rich", "payload": payload, "priority": 1}
    service.send("SubmitCandidates", program_id="shop-button", candidates=[candidate])

    with running(["node", folder / "router.js"], service) as browser:
        shown = {"payload": payload, "reason": "candidate", "candidateId": "rich"}
        eventually(lambda: browser.get("/variant?visitor=ada").json() == shown)
        results = [browser.post(f"/conversion?visitor={v}").json() for v in ("ada", "ada", "bob")]
        assert [each["result"] for each in results] == [
            "recorded",
            "duplicate",
            "unknown_assignment",
        ]
        assert counts(service) == (1, 1)
        assert browser.get("/variant").status_code == 400

        service.stop()
        fallback = browser.get("/variant?visitor=ada").json()
        assert (fallback["payload"], fallback["reason"]) == (
            {"button": "Add to basket"},
            "fallback",
        )
        assert browser.post("/conversion?visitor=ada").status_code == 502
