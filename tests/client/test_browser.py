"""The TypeScript client in Chromium, with a public key, on another origin than the service."""

import uuid

import pytest

from tests.client import drivers, typescript
from tests.client.scenarios import each_scenario, play_scenario
from tests.client.shop import LISTENING, PROGRAM, SHOWN, counts, order_totals
from tests.harness import eventually

START = """async ([url, apiKey, programId]) => {
    const { Client } = await import("/dist/index.js");
    const onDrop = (drop) => { localStorage.drops = Number(localStorage.drops ?? 0) + 1; };
    const client = new Client(url, { apiKey, onDrop });
    globalThis.report = (visitor) => client.report(programId, visitor);
    globalThis.track = (visitor) => client.track("order", visitor, 20);
    globalThis.assign = (visitor) => client.assign(programId, visitor);
}"""


@pytest.fixture(scope="module")
def driver(browser, origin):
    typescript.build()
    with browser.new_page() as page:
        page.goto(origin)
        obey = "async (line) => (await import('/test/driver.js')).obey(line)"
        yield drivers.TypeScript(lambda line: page.evaluate(obey, line), "public", rate=1000)


@each_scenario
def test_scenario(scenario, driver, keyed, wire, answers):
    play_scenario(scenario, driver, keyed, wire, answers)


class Visit:
    """A page whose client has made no call yet, so the browser has no preflight on record."""

    def __init__(self, page, origin, keyed, network):
        self.page, self.origin, self.network, self._server = page, origin, network, keyed
        self.program_id = uuid.uuid4().hex
        goals = [*PROGRAM["ab_test"]["goals"], *LISTENING]
        keyed.create(self.program_id, ab_test=PROGRAM["ab_test"] | {"goals": goals})
        keyed.assign_all(map(str, range(1500)), self.program_id)
        key = keyed.create_key(self.program_id, "public", [self.program_id], 1000)
        self._settings = [f"http://{network.address}", key, self.program_id]
        self.open(origin)

    def open(self, url):
        self.page.goto(url)
        self.page.evaluate(START, self._settings)

    def outcomes(self):
        return counts(self._server, self.program_id)[1]

    def block_ordinary_requests(self):
        """Only requests that can outlive the page get through, as if the others were too slow."""
        self.page.evaluate("""() => {
            const real = fetch;
            fetch = (url, init) => init.keepalive ? real(url, init) : new Promise(() => {});
        }""")


@pytest.fixture
def visit(browser, origin, keyed, wire):
    typescript.build()
    with browser.new_context() as context:
        yield Visit(context.new_page(), origin, keyed, wire(keyed.http_url.split("//")[1]))


@pytest.mark.parametrize("way", ["link", "closed tab"])
def test_outcomes_are_sent_as_the_page_is_left(visit, way):
    visit.block_ordinary_requests()
    visit.page.evaluate("report(0); addEventListener('pagehide', () => report(1))")
    if way == "link":
        visit.page.goto(f"{visit.origin}/src/")
    else:
        visit.page.close(run_before_unload=True)
    eventually(lambda: visit.outcomes() == 2)


def test_events_are_sent_as_the_page_is_left(visit, keyed):
    visit.block_ordinary_requests()
    visit.page.evaluate("track(0); report(0); addEventListener('pagehide', () => track(0))")
    visit.page.goto(f"{visit.origin}/src/")
    eventually(lambda: order_totals(keyed, visit.program_id) == [2, 40])


def test_a_preview_link_needs_no_code(visit, keyed):
    preview = {"program_id": visit.program_id, "candidate_id": "new", "page_url": visit.origin}
    visit.open(keyed.send("CreatePreview", **preview).url)
    shown = visit.page.evaluate("assign('designer')")
    assert (shown["reason"], shown["payload"]) == ("preview", SHOWN)
    assert counts(keyed, visit.program_id) == (1500, 0)


def test_what_a_closing_page_may_not_send_is_reported_as_dropped(visit):
    visit.block_ordinary_requests()
    visit.page.evaluate("for (let visitor = 0; visitor < 1500; visitor++) report(visitor)")
    visit.page.reload()
    dropped = int(visit.page.evaluate("localStorage.drops"))
    assert 0 < dropped < 1500
    eventually(lambda: visit.outcomes() == 1500 - dropped)


def test_a_page_from_an_origin_that_is_not_allowed_is_told_why(browser, keyed):
    typescript.build()
    with typescript.static_site(typescript.PACKAGE) as elsewhere, browser.new_page() as page:
        page.goto(elsewhere)
        error = page.evaluate(
            """async (url) => {
                const client = new (await import("/dist/index.js")).Client(url, { timeoutMs: 100 });
                for (;;) {
                    const { error } = await client.assign("shop", "ada");
                    if (error.includes("UNAVAILABLE")) return error;
                }
            }""",
            keyed.http_url,
        )
    assert "does the server allow this page's origin?" in error
