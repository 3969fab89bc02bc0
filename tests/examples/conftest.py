import pytest

from tests.examples.running import SHOP


@pytest.fixture
def service(server, cli):
    for command in (
        ("programs", "create", SHOP / "program.toml"),
        ("candidates", "submit", "shop-button", SHOP / "candidates.csv"),
    ):
        done = cli(*command, "--server", server.address)
        assert done.returncode == 0, done.stderr
    return server
