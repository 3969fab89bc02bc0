"""The examples, through deploy/nginx.conf to two servers behind PgBouncer, as each is restarted."""

import itertools
import os
import re
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import httpx
from sqlalchemy import make_url

from allocator.server.lifecycle import wall_clock_ms
from tests.client import light
from tests.client.typescript import install_example, static_site
from tests.daemons import PgBouncer, program
from tests.harness import Api, Server, ServerProcess, eventually
from tests.store.databases import sql, verified

ROOT = Path(__file__).parents[2]
PROGRAM = "shop-button"
# The tests share a machine, so the deadline is long. A call that fails still falls back.
TIMEOUT_SECONDS = 5


def free_addresses(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]


@contextmanager
def nginx(folder, servers):
    """Yields its gRPC address and its URL."""
    grpc, http = free_addresses(2)
    site = (ROOT / "deploy" / "nginx.conf").read_text()
    site = site.replace("listen 50051", f"listen {grpc}").replace("listen 80", f"listen {http}")
    for number, server in enumerate(servers, 1):
        site = site.replace(f"10.0.0.{number}:50051", server.address)
        site = site.replace(f"10.0.0.{number}:8080", server.http_url.removeprefix("http://"))
    assert "10.0.0." not in site
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} "
        f"http {{ access_log off; {paths}\n{site} }}"
    )
    command = [program("nginx"), "-e", folder / "nginx.log", "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            eventually((folder / "pid").exists)
            yield grpc, f"http://{http}/experiments"
        finally:
            process.kill()


@contextmanager
def shop(folder, address, key):
    """examples/shop on the light client. Yields its URL. On leaving, it sends what it holds."""
    wheel = light.build(ROOT / "clients" / "python", "wheel", folder)
    python, _ = light.install(wheel, folder / "venv", ["starlette", "uvicorn"])
    settings = {"SERVER": address, "API_KEY": key, "TIMEOUT": str(TIMEOUT_SECONDS)}
    environment = os.environ | {f"ALLOCATOR_{name}": value for name, value in settings.items()}
    command = [python, "-I", ROOT / "examples" / "shop" / "shop.py", "--port", "0"]
    log = folder / "shop.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=errors) as run,
    ):
        try:
            yield eventually(lambda: re.search(r"http://127\.0\.0\.1:\d+", log.read_text()))[0]
        finally:
            run.terminate()


def test_a_rolling_restart_gives_no_fallback_and_loses_no_outcome(
    postgres, postgres_url, tmp_path, browser
):
    with closing(Server(postgres_url, wall_clock_ms, http_listen="off")) as setup:
        variants = [{"candidate_id": "b", "payload": {"button": "Variant"}}]
        goals = [{"goal_id": "purchase", "event": "purchase"}]
        test = {"variants": variants, "goals": goals, "alpha": 1e-12}
        setup.create(PROGRAM, default_payload={"button": "Control"}, ab_test=test)
        # The shop asks this one too. None of these visitors is in its audience.
        mobile = {"rules": [{"conditions": [{"attribute": "user_agent", "one_of": ["a phone"]}]}]}
        setup.create("shop-mobile", audience=mobile, autopilot={})
        admin, router = (setup.create_key(role, role) for role in ("admin", "router"))
        public = setup.create_key("pages", "public", [PROGRAM])
    shoppers, readers, over = [], [], threading.Event()
    # Traffic is heavy while a server stops, and leaves the machine to one that is starting.
    busy = threading.Event()

    def start(*listen):
        flags = "--http-prefix", "/experiments", "--allow-origin", origin, "--drain-seconds", 1
        return stack.enter_context(closing(ServerProcess(pooled_url, *flags, *listen)))

    def restart_each():
        try:
            for old in servers:
                busy.set()
                seen = len(readers)
                eventually(lambda seen=seen: len(readers) > seen or over.is_set(), seconds=60)
                assert old.stop() == 0
                busy.clear()
                start(
                    "--listen", old.address, "--http-listen", old.http_url.removeprefix("http://")
                )
        finally:
            over.set()

    def go_shopping(url, name):
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
            for visitor in (f"{name}-{number}" for number in itertools.count()):
                busy.wait(0.3)
                if over.is_set():
                    return
                cookie = {"cookie": f"visitor={visitor}"}
                assert re.search("<button>(Control|Variant)<", http.get("/", headers=cookie).text)
                assert http.post("/buy", headers=cookie).status_code == 303
                shoppers.append(visitor)

    def read_the_page(page):
        visitor = f"reader-{len(readers)}"
        page.evaluate("visitor => { localStorage.visitor = visitor }", visitor)
        page.goto(f"{origin}/page/")
        page.get_by_role("button").wait_for()
        assert page.get_by_role("button").inner_text() in ("Control", "Variant")
        page.get_by_role("button").click()
        page.get_by_text("Thank you").wait_for()
        readers.append(visitor)

    with ExitStack() as stack:
        pooled_url = stack.enter_context(PgBouncer(postgres)).get_uri(
            make_url(postgres_url).database
        )
        origin = stack.enter_context(static_site(tmp_path))
        pool = stack.enter_context(ThreadPoolExecutor(5))
        servers = list(pool.map(lambda _: start(), range(2)))
        address, url = stack.enter_context(nginx(tmp_path, servers))
        install_example("page", tmp_path, url=url, apiKey=public, timeoutMs=1000 * TIMEOUT_SECONDS)
        page = stack.enter_context(browser.new_page())
        page.goto(f"{origin}/page/thanks.html")

        with shop(tmp_path, address, router) as shop_url:
            work = [pool.submit(go_shopping, shop_url, name) for name in "abcd"]
            work.append(pool.submit(restart_each))
            try:
                while not over.is_set():
                    read_the_page(page)
                    busy.wait(2)
            finally:
                over.set()
                for each in work:
                    each.result()

        api = stack.enter_context(closing(Api(address, admin)))
        everyone = shoppers + readers
        assert min(len(shoppers), len(readers)) >= 2
        eventually(lambda: api.status(PROGRAM).outcomes == len(everyone), seconds=10)
        for first in range(0, len(everyone), 2000):
            again = dict.fromkeys(everyone[first : first + 2000], 1)
            assert set(api.report_all(again, PROGRAM)) == {"DUPLICATE"}
        print(f"{len(shoppers):,} purchases in the shop and {len(readers):,} on the page")

        page.goto(f"{url}/programs/{PROGRAM}")
        page.locator("[name=key]").fill(admin)
        page.keyboard.press("Enter")
        page.get_by_text("Sign out").wait_for()
        assert page.url == f"{url}/programs/{PROGRAM}"
    assert sql(postgres_url, "SELECT count(*) FROM assignments") == [(len(everyone),)]
    assert verified(postgres_url).outcomes == len(everyone)
