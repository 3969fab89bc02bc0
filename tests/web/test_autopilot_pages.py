"""An autopilot's pages, and the buttons on them."""

import math
import re

from playwright.sync_api import expect

from allocator import units
from tests.service.test_autopilot import Shop
from tests.web.browsing import agree, press, told
from tests.web.reading import line, words


def test_the_page_shows_the_figures_of_the_api(server, http, fixed_salt):
    shop = Shop(server, {"good": 0.3, "bad": 0.05}, holdout_share=0.2)
    assert "Traffic is shared out from the first visitor on" in words(http.get("/programs/p"))
    for _ in range(40):
        shop.wave(200)
        if "lift" in shop.gain().get("test", {}):
            break
    test = shop.gain()["test"]
    needed = abs(math.log(test["p_value"], test["alpha"]))
    for path in ("/programs/p", "/programs/p/candidate?id=good"):
        said = words(http.get(path))
        assert "good against the first default" in said
        assert f"It has {units.share(needed)} of the evidence" in said

    shop.until_champion_is("good")
    shop.until(lambda: server.status().rejected)
    gain, reply = shop.gain(), http.get("/programs/p")
    lift, low, high = (units.lift(gain[name]) for name in ("lift", "lift_low", "lift_high"))
    assert f"Gain {lift} {low} to {high} Extra conversions +" in words(reply)
    assert f"It is now {lift} ({low} to {high})" in reply.text
    assert line(reply, "series")[-1, 1] < line(reply, "zero")[0, 1]
    assert re.search(r"Champions good Proven better .* The first default Created", words(reply))
    [champion] = [each for each in gain["traffic"] if each["role"] == "ROLE_CHAMPION"]
    assert f"good Champion {units.share(champion['share'])}" in words(reply)

    visitors = units.count(int(champion["visitors"]))
    assert f"Visitors {visitors} with" in words(http.get("/programs/p/candidate?id=good"))
    evidence = server.send("GetCandidate", program_id="p", candidate_id="good").evidence
    assert (evidence.total, evidence.posterior.lift) == (champion["conversions"], champion["lift"])
    best_first = words(http.get("/programs/p/candidates?order=best"))
    assert re.search(rf"good .* from {visitors} visitors .* bad ", best_first)
    assert re.search(r"Estimated lift -.* Retired", words(http.get("/programs/p/candidate?id=bad")))
    assert "Promoted good" in words(http.get("/programs/p/decisions"))


def test_a_promotion_is_approved_pinned_and_undone(server, page, fixed_salt):
    shop = Shop(server, {"good": 0.4}, require_approval=True)
    shop.until(lambda: server.status().discovered)
    page.goto("/programs/p")
    press(page, "Approve")
    agree(page, "Approve")
    told(page, "The default is now “good”")

    def is_pinned():
        return server.send("GetProgram", program_id="p").autopilot.pinned

    press(page, "Pin")
    agree(page, "Pin")
    told(page, "Pinned")
    assert is_pinned()
    press(page, "Unpin")
    told(page, "Unpinned")
    assert not is_pinned()
    assert server.send("GetProgram", program_id="p").autopilot.require_approval

    press(page, "Undo promotion")
    agree(page, "Undo promotion")
    expect(page.locator(".timeline li").first).to_contain_text("Restored by an admin")
    assert shop.default() == "default"
