import json

import pytest


@pytest.fixture
def service(server, monkeypatch):
    monkeypatch.setenv("ALLOCATOR_SERVER", server.address)
    monkeypatch.delenv("ALLOCATOR_API_KEY", raising=False)
    return server


@pytest.fixture
def ok(cli, service):
    """A command's output, parsed if it was asked for as JSON."""

    def run(*arguments):
        done = cli(*arguments)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else " ".join(done.stdout.split())

    return run


@pytest.fixture
def refused(cli, service):
    def run(*arguments, status=2):
        done = cli(*arguments)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr

    return run


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write
