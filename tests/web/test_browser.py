"""The dashboard's flows, in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.web.browsing import agree, follow, press, told
from tests.web.test_ranking import DAY, RATES, start_lift_search

MARKUP = "<img src=x onerror=alert(1)>\"'</textarea>{{ 7*7 }}"


def queue(server):
    listed = server.call("ListCandidates", program_id="p", state="CANDIDATE_STATE_QUEUED")
    return [each["payload"] for each in listed["candidates"]]


def test_candidates_are_submitted_moved_and_withdrawn(server, page):
    server.create()
    page.goto("/programs/p")
    follow(page, "Submit candidates")
    faulty = f'\n{MARKUP}\n{{"title": "Second",}}'
    page.get_by_label("one to a line").fill(faulty)
    press(page, "Review")
    expect(page.get_by_role("alert")).to_contain_text("Line 3")
    expect(page.get_by_label("one to a line")).to_have_value(faulty)
    page.get_by_label("one to a line").fill('First\n{"title": "Second"}')
    press(page, "Review")
    expect(page.get_by_role("alert")).to_contain_text("the default's is text")
    assert queue(server) == []
    page.get_by_label("My site can show").check()
    press(page, "Add to the queue")
    told(page, "Queued 2 candidates")

    page.goto("/programs/p/submit?way=form")
    page.get_by_label("Payload").fill("Two\nlines")
    page.get_by_label("Priority").fill("5")
    press(page, "Review")
    press(page, "Add to the queue")
    told(page, "Queued 1 candidate")

    page.goto("/programs/p/submit?way=file")
    upload = {"name": "ideas.csv", "mimeType": "text/csv", "buffer": b"payload\nFiled\n"}
    page.get_by_label("File", exact=True).set_input_files(upload)
    press(page, "Review")
    press(page, "Add to the queue")
    told(page, "Queued 1 candidate")
    assert queue(server) == ["Two\nlines", "First", {"title": "Second"}, "Filed"]

    follow(page, "Filed")
    page.get_by_label("Priority", exact=True).fill("9")
    page.keyboard.press("Enter")
    told(page, "“Filed” is now number 1")
    assert queue(server) == ["Filed", "Two\nlines", "First", {"title": "Second"}]


def test_candidates_are_searched_ticked_and_acted_on_together(server, page):
    server.create(candidates=["red one", "blue one", "red two", "blue two"])
    page.goto("/programs/p/candidates?state=queued")
    expect(page.get_by_role("button", name="Withdraw")).to_have_count(0)
    page.get_by_label("Tick blue two").check()
    press(page, "Move to the front")
    told(page, "Moved 1 candidate to the front")

    page.get_by_role("searchbox").fill("RED")
    page.keyboard.press("Enter")
    expect(page.locator(".rows .name")).to_have_text(["red one", "red two"])
    page.get_by_label("Tick all").check()
    press(page, "Withdraw")
    agree(page, "Cancel")
    assert server.status().queued == 4
    press(page, "Withdraw")
    agree(page, "Withdraw")
    told(page, "Withdrew 2 candidates")
    assert queue(server) == [{"text": "blue two"}, {"text": "blue one"}]


def test_a_discovery_is_confirmed_promoted_and_undone(server, page):
    server.create(candidates=["winner"])
    server.play("v", [1] * 4)
    page.goto("/programs/p")
    follow(page, "winner")
    page.get_by_label("Share of traffic").fill("100%")
    press(page, "Start confirmation")
    told(page, "A/B test against the default")
    visitors = [f"fresh{number}" for number in range(400)]
    shown = zip(visitors, server.assign_all(visitors), strict=True)
    server.report_all(
        {v: int(n % 10 < (2 if each.control else 8)) for n, (v, each) in enumerate(shown)}
    )
    expect(page.get_by_role("heading", name="Confirmation")).to_contain_text("Confirmed")
    # These charts were not there when the page was loaded.
    expect(page.get_by_role("img", name="The q-value over time")).to_be_visible()

    press(page, "Promote")
    agree(page, "Promote")
    told(page, "The default is now “winner”")
    assert server.assign("after")["payload"] == {"text": "winner"}
    press(page, "Undo promotion")
    agree(page, "Undo promotion")
    told(page, "Undone")
    assert server.assign("after")["payload"] == "default"

    press(page, "Pause")
    told(page, "Paused")
    assert server.assign("after")["reason"] == "ASSIGNMENT_REASON_PAUSED"
    press(page, "Resume")
    told(page, "Resumed")
    follow(page, "Decisions")
    page.get_by_label("Verdict").select_option("Discovered")
    press(page, "Filter")
    with page.expect_download() as download:
        follow(page, "Export CSV")
    assert download.value.path().read_text("utf-8-sig").count(",winner,discovered,") == 2


def test_a_live_update_keeps_the_focus_and_what_was_typed(server, page):
    server.create(candidates=["a", "b", "c", "d"])
    page.goto("/programs/p/candidates?state=queued")
    names, field = page.locator(".rows .name"), page.get_by_role("searchbox")
    field.fill("half a wo")
    server.assign("starts a")
    server.submit(["e"])
    server.call("ReprioritiseCandidate", program_id="p", candidate_id="c", priority=1)
    expect(names).to_have_text(["c", "b", "d", "e"])
    expect(field).to_be_focused()

    names.first.focus()
    server.call("ReprioritiseCandidate", program_id="p", candidate_id="c", priority=-1)
    expect(names).to_have_text(["b", "d", "e", "c"])
    expect(names.last).to_be_focused()
    server.stop()
    expect(page.locator("#live")).to_have_text("Reconnecting…")
    expect(field).to_have_value("half a wo")


def test_a_chart_tells_its_points_to_the_pointer_and_the_keyboard(server, page):
    server.create(candidates=["a"], search={"fixed_sample": {"size": 20}})
    server.play("v", [1] * 10)
    page.goto("/programs/p/candidate?id=a")
    chart, tip = page.get_by_role("img", name="The path"), page.locator(".tip")
    chart.hover()
    expect(tip).to_have_text("Lead of +5 Visitors counted: 10")
    chart.press("ArrowLeft")
    expect(tip).to_have_text("Lead of +4 Visitors counted: 8")
    chart.press("Escape")
    expect(tip).to_be_hidden()


def test_a_chart_opens_in_place_and_follows_its_row(server, page):
    server.create(candidates=["a", "b"], search={"max_running": 2, "fixed_sample": {"size": 50}})
    first, second = (server.assign(visitor)["candidate_id"] for visitor in "uv")
    page.goto("/programs/p")
    page.evaluate("window.unreloaded = true")
    names, chart = page.locator(".ranking .name"), page.get_by_role("img", name="The path")
    expect(chart).to_have_count(0)
    follow(page, f"Chart of {second}")
    expect(chart).to_have_accessible_name(re.compile("after 0 observations"))
    server.report("v", 1)
    expect(names).to_have_text([second, first])
    expect(chart).to_have_accessible_name(re.compile("after 1 observation"))

    press(page, "Live")
    follow(page, f"Chart of {second}")
    expect(chart).to_have_count(0)
    assert page.evaluate("window.unreloaded")


@pytest.mark.parametrize(
    ("button", "notice", "voided", "counted"),
    [
        ("Void the visitors", "Left 200 visitors out of the evidence.", 200, 0),
        ("Count the silence", "The silence will be counted.", 0, 200),
    ],
)
def test_held_silence_is_settled_on_a_phone(server, page, button, notice, voided, counted):
    server.create(ab_test={"variants": [{"candidate_id": "b"}]})
    server.assign_all([f"v{number}" for number in range(200)])
    server.advance(7200)
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto("/programs/p")
    press(page, button)
    for box in (page.locator("html"), page.get_by_role("dialog")):
        assert box.evaluate("each => each.scrollWidth <= each.clientWidth")
    agree(page, button)
    expect(page.locator(".notice")).to_have_text(notice)
    expect(page.get_by_role("button", name=button)).to_have_count(0)
    server.advance(3600)
    [result] = server.send("GetAbTestResults", program_id="p").comparisons
    assert server.status().voided_visitors == voided
    assert result.observations + result.control_observations == counted


def test_voiding_says_that_it_ends_a_pause(server, page):
    server.create(candidates=["a"])
    server.assign("v")
    server.call("PauseProgram", program_id="p")
    page.goto("/programs/p")
    press(page, "Void the visitors")
    expect(page.get_by_role("dialog")).to_contain_text("and resume the program?")
    agree(page, "Void the visitors")
    told(page, "Resumed. Left 1 visitor out")
    expect(page.locator("main")).to_contain_text("Voided1 visitor")


def test_a_promotion_restarts_the_running_and_outdates_the_other_discovery(server, page):
    start_lift_search(server, RATES | {"a": 0.9, "d": 0.3})
    server.advance(DAY + 1)
    server.submit(["e"])
    server.assign("starts e")
    page.goto("/programs/p/candidate?id=a")
    press(page, "Promote")
    running = server.status().running
    expect(page.get_by_role("dialog")).to_contain_text(re.compile(f"{running} running .* again"))
    agree(page, "Promote")
    told(page, "Promoted")
    follow(page, "Decisions")
    expect(page.locator(".badge.restarted")).to_have_count(running)
    for path in ("/programs/p/candidates", "/programs/p"):
        page.goto(path)
        marked = page.get_by_role("listitem").filter(has_text="Against an earlier default")
        expect(marked.get_by_role("link", name="b", exact=True)).to_be_visible()
        expect(marked.get_by_role("link", name="a", exact=True)).to_have_count(0)

    follow(page, "b")
    for _ in range(2):
        expect(page.get_by_role("heading", name="against the present default")).to_be_visible()
        press(page, "Start confirmation")
        told(page, "A/B test against the default")
        press(page, "Stop")
        agree(page, "Stop")
        told(page, "Stopped the confirmation")
    expect(page.locator(".log .badge")).to_have_text(["Discovered", *["Not confirmed"] * 2])
    press(page, "Promote")
    expect(page.get_by_role("dialog")).to_contain_text("measured against an earlier default")
    agree(page, "Promote")
    told(page, "Promoted")
    follow(page, "Overview")
    expect(page.locator("main")).to_contain_text("The default is unproven")


def test_markup_and_odd_ids_stay_text(server, page):
    ids = ["a/../b", "..", "🙂 100%?#&id=x+y", "two\nlines", MARKUP]
    server.create(description=MARKUP, default_payload=MARKUP)
    candidates = [
        {"candidate_id": each, "payload": MARKUP, "owner": MARKUP, "description": MARKUP}
        for each in ids
    ]
    server.call("SubmitCandidates", program_id="p", candidates=candidates)
    for _ in ids:
        page.goto("/programs/p/candidates?state=queued")
        follow(page, MARKUP)
        page.get_by_role("button", name="Withdraw").click()
        expect(page.get_by_role("dialog")).to_contain_text(MARKUP)
        agree(page, "Withdraw")
        told(page, MARKUP)
    assert [each["candidate_id"] for each in server.decisions()] == ids
    for path in ("/", "/programs/p", "/programs/p/decisions", "/programs/p/settings"):
        page.goto(path)
        expect(page.locator("main")).to_contain_text(MARKUP)
        expect(page.locator("main img")).to_have_count(0)


def test_a_team_signs_in_by_keyboard_and_sees_only_its_actions(server, page):
    server.create(candidates=["winner"])
    server.play("v", [1] * 4)
    secret = server.create_key("ann", "team")
    page.goto("/programs/p/candidate?id=winner")
    for typed, outcome in (("wrong", "unknown or revoked"), (secret, "ann · team")):
        expect(page.get_by_label("API key")).to_be_focused()
        page.keyboard.type(typed)
        page.keyboard.press("Enter")
        expect(page.locator("body")).to_contain_text(outcome)
    expect(page).to_have_url(re.compile(r"/candidate\?id=winner$"))
    expect(page.locator("main").get_by_role("button")).to_have_text(["Start confirmation"])
    assert page.evaluate("document.cookie") == ""

    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_focused()
    press(page, "Start confirmation")
    told(page, "A/B test")
    press(page, "Sign out")
    expect(page.get_by_label("API key")).to_be_visible()
    assert page.goto("/").status == 401
