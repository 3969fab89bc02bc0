"""The shop's two programs, from its visitors' browsers to an analyst's query."""

import random
import re
import sys

import duckdb
import httpx

from allocator import units
from allocator.client import visitor_hash
from tests.examples.running import SHOP, running

PHONE = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) Mobile/15E148 Safari/604.1"
DESKTOP = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"
CRAWLER = f"{PHONE} (compatible; Googlebot/2.1)"
VISITORS = {f"v{n}": agent for n, agent in enumerate([PHONE, PHONE, DESKTOP, PHONE, CRAWLER] * 40)}
PROGRAMS = ("shop-button", "shop-mobile")


def browse(shop):
    """Each visitor looks, and some buy once or twice. It gives each one's page and purchases."""
    chance, visits = random.Random(0), {}
    for visitor_id, agent in VISITORS.items():
        headers = {"user-agent": agent, "cookie": f"visitor={visitor_id}"}
        page, purchases = shop.get("/", headers=headers).text, chance.choice([0, 0, 0, 1, 2])
        for _ in range(purchases):
            shop.post("/buy", headers=headers)
        visits[visitor_id] = page, purchases
    return visits


def figures(dashboard, path):
    """The numbers in each figure on a page of the dashboard, by its label."""
    stats = re.findall(r"<dt>(.*?)</dt>\s*<dd>(.*?)</dd>", dashboard.get(path).text, re.DOTALL)
    plain = {label: re.sub("<.*?>", " ", text) for label, text in reversed(stats)}
    return {label: re.findall(r"\d[\d.]*%?", text) for label, text in plain.items()}


def test_two_programs_a_preview_and_an_export(service, cli, tmp_path, monkeypatch):
    key = service.create_key("admin", "admin")
    service.metadata = [("authorization", f"Bearer {key}")]
    monkeypatch.setenv("ALLOCATOR_API_KEY", key)

    def allocator(*arguments):
        done = cli(*arguments, "--server", service.address)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    allocator("programs", "create", SHOP / "mobile.toml")
    with running([sys.executable, SHOP / "shop.py", "--port", "0"], service, "", 60) as shop:
        page = str(shop.base_url)
        link = allocator("candidates", "preview", "shop-button", "kettle", "--page", page)
        assert "<button>Put the kettle on</button>" in shop.get(link).text
        untouched = service.status("shop-button")
        assert (untouched.queued, untouched.visitors) == (4, 0)
        visits = browse(shop)
    service.advance(1800)

    analyst = duckdb.connect()
    analyst.sql("CREATE TABLE people (program_id TEXT, visitor_hash TEXT, visitor_id TEXT)")
    for program_id, table, ending in zip(
        PROGRAMS, ("button", "mobile"), ("csv", "parquet"), strict=True
    ):
        allocator("assignments", "export", program_id, "-o", file := tmp_path / f"{table}.{ending}")
        salt = allocator("assignments", "salt", program_id)
        people = [(program_id, visitor_hash(salt, each), each) for each in VISITORS]
        analyst.executemany("INSERT INTO people VALUES (?, ?, ?)", people)
        analyst.sql(f"CREATE VIEW {table} AS FROM '{file}' JOIN people USING (visitor_hash)")

    # The programs share nobody, only phones are in the test, and each row is what its visitor did.
    searched = dict(analyst.sql("SELECT visitor_id, outcome FROM button").fetchall())
    tested = analyst.sql("SELECT visitor_id, control, outcome_spend FROM mobile").fetchall()
    assert not searched.keys() & {visitor_id for visitor_id, *_ in tested}
    assert {VISITORS[visitor_id] for visitor_id, *_ in tested} == {PHONE}
    assert {VISITORS[visitor_id] for visitor_id in searched} >= {PHONE, DESKTOP}
    assert sum(filter(None, searched.values())) == sum(visits[each][1] > 0 for each in searched) > 0
    for visitor_id, control, spend in tested:
        page, purchases = visits[visitor_id]
        assert ("Tea for four." not in page, 39 * purchases) == (control, spend)

    headers = {"authorization": f"Bearer {key}"}
    with httpx.Client(base_url=service.http_url, headers=headers, trust_env=False) as dashboard:
        for goal, show in (("bought", units.rate), ("spend", units.estimate)):
            shown = figures(dashboard, f"/programs/shop-mobile?goal={goal}").values()
            arms = analyst.sql(
                f"SELECT avg(outcome_{goal}), count(*) FROM mobile"
                " WHERE resolution = 'resolved' GROUP BY control"
            ).fetchall()
            assert len(arms) == 2
            for mean, visitors in arms:
                assert [show(mean), str(visitors)] in shown
        assert figures(dashboard, "/programs/shop-button")["Visitors"][0] == str(len(searched))
        for candidate_id, visitors, buyers in analyst.sql(
            "SELECT candidate_id, count(*), sum(outcome) FROM button"
            " WHERE resolution = 'resolved' GROUP BY ALL"
        ).fetchall():
            path = f"/programs/shop-button/candidate?id={candidate_id}"
            assert [str(int(buyers)), str(visitors)] in figures(dashboard, path).values()
