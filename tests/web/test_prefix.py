"""The dashboard under a path prefix, as a proxy shows it."""

import re
from contextlib import closing
from html import unescape

import httpx
import pytest

from tests.harness import Server


def test_no_link_redirect_or_cookie_leaves_the_prefix(sqlite_url):
    with (
        closing(Server(sqlite_url, http_prefix="/lab/")) as server,
        httpx.Client(base_url=server.http_url, trust_env=False) as browser,
    ):
        server.create(candidates=["a", "b", "c"])
        server.play("v", [1, 1, 1, 1, 1])
        server.create("test", ab_test={"variants": [{"candidate_id": "b"}]})
        key = server.create_key("admin", "admin")
        browser.headers["sec-fetch-site"] = "same-origin"
        form = browser.get("/lab/new").text
        assert 'action="/lab/sign-in"' in form
        assert 'value="/lab/new"' in form
        assert browser.post("/lab/sign-in", data={"key": key}).headers["location"] == "/lab/"
        paused = browser.post("/lab/programs/p/pause", headers={"referer": "http://x/shop"})
        assert paused.headers["location"] == "/lab/programs/p"
        assert {cookie.path for cookie in browser.cookies.jar} == {"/lab"}

        waiting, seen = ["/lab", "/lab/absent"], set()
        while waiting:
            page = browser.get(address := waiting.pop())
            assert page.is_success or address == "/lab/absent", address
            for kind, found in re.findall(r'\b(href|src|action)="([^"#][^"]*)"', page.text):
                assert found.startswith("/lab/"), (address, found)
                if kind != "action" and found not in seen:
                    seen.add(found)
                    waiting.append(unescape(found))
        assert len(seen) > 20
        assert browser.get("/readyz").is_success


@pytest.mark.parametrize("prefix", ["lab", "//lab", "/a/../b", "/a b", "/v1", "/programs/x"])
def test_an_unsuitable_prefix_is_refused(sqlite_url, prefix):
    with pytest.raises(ValueError, match=r"http.prefix"):
        Server(sqlite_url, http_prefix=prefix)
