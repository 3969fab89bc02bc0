"""A team's whole journey in Chromium, with no command but the one that starts the server."""

from contextlib import closing

import pytest
from playwright.sync_api import expect

from allocator import units
from tests.examples.pretend import IDEAS, button_in_preview, pretend_site, save_snippet
from tests.harness import ServerProcess, eventually
from tests.web.browsing import follow, press, told


@pytest.fixture
def server(sqlite_url):
    """`allocator serve`, on the real clock."""
    with closing(ServerProcess(sqlite_url)) as running:
        yield running


def test_a_program_is_created_filled_previewed_connected_and_its_gain_is_read(
    server, page, tmp_path
):
    page.goto("/")
    follow(page, "New program")
    follow(page, "Earn the most")
    page.get_by_label("Name", exact=True).fill("hero")
    for question, answer in {
        "What is shown today?": "Sign up",
        "Name of the event": "signup",
        "How long may a visitor take?": "3 seconds",
        "Visitors a week": "20,000",
        "How many convert today?": "20",
        "Number of ideas": "20",
    }.items():
        page.get_by_label(question).fill(answer)
    expect(page.get_by_role("button", name="Create")).to_have_count(0)
    press(page, "See the forecast")
    expect(page.get_by_role("alert")).to_contain_text("Does 20 mean 20% or 2,000%?")
    expect(page.get_by_label("How many convert today?")).to_be_focused()
    page.get_by_label("How many convert today?").fill("20%")
    page.keyboard.press("Enter")
    expect(page.locator("#forecast")).to_contain_text("over the first 90 days")
    press(page, "Create this program")

    follow(page, "Submit candidates")
    page.get_by_label("one to a line").fill(IDEAS)
    press(page, "Review")
    press(page, "Add to the queue")
    told(page, "Queued 20 candidates")

    follow(page, "Set-up")
    save_snippet(page, tmp_path)
    with pretend_site(tmp_path) as site:
        follow(page, "Candidates")
        follow(page, "Preview Take the tour")
        assert button_in_preview(page, site) == "Take the tour"
        follow(page, "Set-up")
        expect(page.locator(".steps li:not(.done)")).to_have_count(2)
        site.send_crowd()
        expect(page.get_by_role("heading", name="Your site is connected")).to_be_visible()
        # Only 2% of visitors are held out, so one crowd seldom bounds the gain.
        for _ in range(5):
            site.send_crowd()
            eventually(lambda: not server.status("hero").unresolved_visitors, seconds=120)
            if (gain := server.send("GetGain", program_id="hero")).HasField("lift"):
                break

    follow(page, "See the results")
    assert gain.HasField("lift")
    shown = page.locator(".stats > div", has=page.get_by_text("Gain", exact=True))
    expect(shown).to_contain_text(units.lift(gain.lift))
    expect(shown).to_contain_text(units.lift(gain.lift_low))
