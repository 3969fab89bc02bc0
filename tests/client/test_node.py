"""The TypeScript client in a Node process, where the shared scenarios do not reach."""

import json
import re
import subprocess
from contextlib import closing

import pytest

from allocator.web import app
from tests.client import typescript
from tests.client.shop import PATIENCE_SECONDS, PROGRAM, SHOWN, counts
from tests.harness import Server

IMPORT = 'import { Client } from "experiment-allocator-client";\n'


def run_node(source):
    typescript.build()
    done = subprocess.run(
        ["node", "--input-type=module", "--eval", source],
        cwd=typescript.PACKAGE,
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(("state", "printed"), [("healthy", ""), ("502", "closed\n")])
def test_a_process_that_never_closes_its_client_ends_and_loses_nothing_unreported(
    service, wire, answers, state, printed
):
    service.assign("ada", "shop")
    network = wire(service.http_url.split("//")[1], answers["http"])
    network.turn(state)
    source = f"""
        const onDrop = (drop) => console.log(drop.cause);
        const client = new Client("http://{network.address}/", {{ onDrop }});
        client.close = client.close.bind(client, 100);
        client.report("shop", "ada");
    """
    assert run_node(IMPORT + source) == printed
    assert counts(service) == (1, 0 if printed else 1)


def test_a_server_without_the_route_for_batches_is_asked_over_ofrep(sqlite_url, monkeypatch):
    for name in ("ROUTES", "ROUTER_ROUTES"):
        routes = [each for each in getattr(app, name) if not each.path.endswith("/assignments")]
        monkeypatch.setattr(app, name, routes)
    with closing(Server(sqlite_url)) as older:
        older.send("CreateProgram", program=PROGRAM)
        source = f"""
            const client = new Client("{older.http_url}", {{ timeoutMs: 60000 }});
            const visitors = ["", ...Array(40).keys()];
            const calls = visitors.map((id) => client.assign("shop", id, {{ default: "mine" }}));
            console.log(JSON.stringify(await Promise.all(calls)));
        """
        bad, *got = json.loads(run_node(IMPORT + source))
        stored = older.assign_all(map(str, range(40)), "shop")
    assert (bad["reason"], bad["payload"]) == ("invalid_visitor_id", "mine")
    assert [(each["assignmentId"], each["payload"]) for each in got] == [
        (each.assignment_id, PROGRAM["default_payload"] if each.control else SHOWN)
        for each in stored
    ]


def test_the_manuals_example_runs(service):
    service.send("CreateProgram", program=PROGRAM | {"program_id": "headlines"})
    page = (typescript.ROOT / "docs" / "sdk.md").read_text()
    source = re.search(r"```js\n(import .*?)```", page, re.DOTALL)[1]
    source = source.replace("http://127.0.0.1:8080", service.http_url).replace("250", "60000")
    assert run_node(source) in ("usual control\n", "Née 新 candidate\n")
    assert counts(service, "headlines") == (1, 1)
