"""The example routers, each in front of a real server."""

from contextlib import closing

from tests.client import light
from tests.client.typescript import install_example, static_site
from tests.client.wire import Wire
from tests.examples.running import ROOT, SHOP, running
from tests.harness import Api, Server, eventually


def counts(service):
    with closing(Api(service.address, service.create_key("team", "team"))) as team:
        status = team.status("shop-button")
    return status.visitors, status.outcomes


def test_the_shop_sells_through_an_outage_on_the_light_client(service, tmp_path):
    client, *others = (SHOP / "requirements.txt").read_text().splitlines()[1:]
    wheel = light.build(ROOT / client, "wheel", tmp_path)
    python, _ = light.install(wheel, tmp_path / "venv", others)
    with running([python, "-I", SHOP / "shop.py", "--port", "0"], service) as browser:
        eventually(lambda: "<button>Buy now</button>" in browser.get("/").text)
        service.stop()
        assert "<button>Add to basket</button>" in browser.get("/").text
        assert "Thank you" in browser.post("/buy", follow_redirects=True).text
        service.start()
    assert counts(service) == (1, 1)


def test_the_node_router(service, tmp_path):
    folder = install_example("node-router", tmp_path)
    payload = {"button": "Köp 買", "sizes": [0, 2.5], "bold": False, "badge": None}
    candidate = {"candidate_id": "rich", "payload": payload, "priority": 1}
    service.send("SubmitCandidates", program_id="shop-button", candidates=[candidate])

    with (
        closing(Wire(service.http_url.removeprefix("http://"))) as wire,
        running(["node", folder / "router.js"], service, f"http://{wire.address}") as browser,
    ):
        shown = {"payload": payload, "reason": "candidate", "candidateId": "rich"}
        eventually(lambda: browser.get("/variant?visitor=ada").json() == shown)
        assert browser.get("/variant").status_code == 400

        wire.turn("dead")
        fallback = {"payload": {"button": "Add to basket"}, "reason": "fallback", "candidateId": ""}
        assert browser.get("/variant?visitor=ada").json() == fallback
        assert browser.post("/conversion?visitor=ada").status_code == 202
        wire.turn("healthy")
    assert counts(service) == (1, 1)


def test_the_page(service, tmp_path, browser):
    label = "<b>Buy</b> & go"
    candidate = {"candidate_id": "markup", "payload": {"button": label}, "priority": 1}
    service.send("SubmitCandidates", program_id="shop-button", candidates=[candidate])
    key = service.create_key("pages", "public", ["shop-button"])
    service.stop()
    with (
        static_site(tmp_path) as origin,
        closing(Server(service.database_url, service.clock, allow_origin=[origin])) as allowing,
        browser.new_page() as page,
    ):
        install_example("page", tmp_path, url=allowing.http_url, apiKey=key, timeoutMs=60_000)
        page.goto(f"{origin}/page/")
        page.get_by_role("button", name=label).click()
        page.get_by_text("Thank you").wait_for()
        allowing.metadata = [("authorization", f"Bearer {allowing.create_key('team', 'team')}")]
        eventually(lambda: allowing.status("shop-button").outcomes == 1)
