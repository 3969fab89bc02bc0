import random
from types import SimpleNamespace

import pytest

from tests.examples.running import SHOP


@pytest.fixture
def service(server, cli, monkeypatch):
    """A server with the shop's search. Salts are seeded, so that no test stops by chance."""
    salts = SimpleNamespace(token_bytes=random.Random(0).randbytes)
    monkeypatch.setattr("allocator.service.programs.secrets", salts)
    for command in (
        ("programs", "create", SHOP / "program.toml"),
        ("candidates", "submit", "shop-button", SHOP / "candidates.csv"),
    ):
        done = cli(*command, "--server", server.address)
        assert done.returncode == 0, done.stderr
    return server
