"""axe finds nothing on any page, and every page fits a phone."""

from allocator.web.routes import ROUTES
from tests.service.test_autopilot import Shop
from tests.web.browsing import press
from tests.web.test_ranking import RATES, start_lift_search

NOT_PAGES = ("/metrics", "/readyz", "/livez", "/static/{name}", ".csv")
LONG = "w" * 60


def check(page, faults_of, paths):
    """The pages take turns in the four pairings of a width with a colour scheme."""
    faults = {}
    for index, path in enumerate(paths):
        page.set_viewport_size({"width": (1280, 375)[index % 2], "height": 800})
        page.emulate_media(color_scheme=("light", "dark")[index // 2 % 2])
        assert page.goto(path).ok, path
        faults[path] = faults_of(page)
    assert not any(faults.values()), "\n".join(f"{p}: {x}" for p in faults for x in faults[p])


def test_every_address_of_a_search(server, page, faults_of):
    """The addresses come from the table of routes, so a new page is checked from the start."""
    start_lift_search(server, RATES)
    server.submit([LONG])
    server.create(LONG, [LONG], description=LONG)
    server.play("v", [1] * 4, LONG)
    paths = [
        route.path.format(program_id="p") + ("?id=b" if "/candidate" in route.path else "?chart=b")
        for route in ROUTES
        if route.method == "GET" and not route.path.endswith(NOT_PAGES)
    ]
    paths += ["/programs/p/submit?way=file"]
    paths += [f"/new?kind={kind}" for kind in ("search", "autopilot", "ab_test")]
    paths += [f"/programs/{LONG}{part}" for part in ("", f"/candidate?id={LONG}", "/decisions")]
    check(page, faults_of, paths)


def test_an_autopilot_and_an_ab_test(server, page, faults_of, fixed_salt):
    Shop(server, {LONG: 0.4, "b": 0.15}, holdout_share=0.2).until_champion_is(LONG)
    goals = [{"goal_id": "buy"}, {"goal_id": "spend", "numeric": True}]
    server.create("ab", ab_test={"variants": [{"candidate_id": LONG}], "goals": goals})
    visitors = [f"v{number}" for number in range(300)]
    server.assign_all(visitors, "ab")
    server.report_all(dict.fromkeys(visitors[::3], 1), "ab")
    server.advance(3601)
    own = ("", f"/candidate?id={LONG}", "/candidates")
    check(page, faults_of, ["/programs/ab", *(f"/programs/p{part}" for part in own)])


def test_a_failure_a_selection_and_a_question(server, page, faults_of):
    server.create(candidates=["a"])
    page.goto("/programs/absent")
    assert faults_of(page) == []
    page.goto("/programs/p/candidates")
    page.get_by_label("Tick a", exact=True).check()
    assert faults_of(page) == []
    press(page, "Withdraw")
    assert faults_of(page) == []

    page.evaluate("document.querySelector('dialog p').innerHTML = '<img src=/static/icon.svg>'")
    assert any(fault.startswith("image-alt") for fault in faults_of(page))
