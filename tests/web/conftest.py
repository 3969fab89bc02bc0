import httpx
import pytest


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.http_url, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture
def page(browser, server):
    """It fails the test on a script error, a breach of the content policy or an outside request."""
    faults = []
    with browser.new_context(base_url=server.http_url) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", lambda alert: (faults.append(alert.message), alert.dismiss()))
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith(server.http_url) or faults.append(r.url))
        yield page
    assert faults == []
