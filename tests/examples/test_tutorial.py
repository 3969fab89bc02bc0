"""The tutorial's steps, done as they are written, in Chromium."""

import re
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.examples.pretend import IDEAS, TUTORIAL, button_in_preview, pretend_site, save_snippet

TEXT = (TUTORIAL.parents[1] / "docs" / "tutorial.md").read_text()
WINNER = "Start free, no card needed"


@pytest.fixture
def page(browser, server):
    with browser.new_context(base_url=server.http_url) as context:
        yield context.new_page()


def test_the_tutorial_ends_with_the_best_idea_as_the_default(server, page, tmp_path):
    # The tutorial puts each control that it uses in bold, and nothing else.
    controls = re.findall(r"\*\*(.+?)\*\*", " ".join(TEXT.split()))

    def written(*names):
        assert [controls.pop(0) for _ in names] == list(names)

    def use(*names):
        written(*names)
        for name in names:
            link, button = (
                page.get_by_role(role, name=name, exact=True) for role in ("link", "button")
            )
            link.or_(button).first.click()

    page.goto("/")
    use("New program", "Find winners")
    for question, answer in re.findall(r"^\| (.+?) \| `(.+?)` \|$", TEXT, re.MULTILINE):
        page.get_by_label(re.compile(f"^{re.escape(question)}( optional)?$")).fill(answer)
    use("See the forecast", "Create this program", "Submit candidates")
    page.get_by_label("one to a line").fill(IDEAS)
    use("Review", "Add to the queue")
    expect(page.locator(".notice")).to_contain_text("Queued 20 candidates")

    use("Set-up")
    written("Copy the code")
    save_snippet(page, tmp_path)
    assert re.findall(r"^\$ python (.*)", TEXT, re.MULTILINE) == [
        "experiment.py",
        "pretend_site.py",
    ]
    printed = subprocess.check_output([sys.executable, "experiment.py"], cwd=tmp_path, text=True)
    assert printed.strip() in ["Sign up", *IDEAS.splitlines()]
    expect(page.locator(".steps .done")).to_have_count(3)

    with pretend_site(tmp_path) as site:
        assert site.greeting.replace(site.url, "http://127.0.0.1:8000/") in TEXT
        use("Candidates")
        written("Preview", "Open the preview")
        page.get_by_role("link", name="Preview Count me in").click()
        assert button_in_preview(page, site) == "Count me in"

        use("Overview")
        for _ in range(5):
            site.send_crowd()
            server.advance(30)
            if server.status("signup-button").discovered:
                break
        page.reload()
        expect(page.locator(".briefing")).to_contain_text(WINNER)
        use("Promote")
        page.get_by_role("dialog").get_by_role("button", name="Promote").click()
        expect(page.locator(".notice")).to_contain_text("The default is now")
    assert controls == []
    assert server.call("GetProgram", program_id="signup-button")["default_payload"] == WINNER
