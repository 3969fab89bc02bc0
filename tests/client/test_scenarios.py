"""The shared scenarios, with each client that needs no browser."""

import subprocess

import pytest

from tests.client import drivers, typescript
from tests.client.scenarios import each_scenario, play_scenario


@pytest.fixture(scope="module", params=["threads", "asyncio", "node", "edge"])
def driver(request):
    if kind := {"threads": drivers.Threads, "asyncio": drivers.Asyncio}.get(request.param):
        yield kind()
        return
    typescript.build()
    command = ["node", "--experimental-vm-modules", "test/host.js", request.param]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, cwd=typescript.PACKAGE, **pipes) as node:

        def obey(line):
            print(line, file=node.stdin, flush=True)
            return node.stdout.readline()

        yield drivers.TypeScript(obey)
        node.kill()


@each_scenario
def test_scenario(scenario, driver, keyed, wire, answers):
    play_scenario(scenario, driver, keyed, wire, answers)
