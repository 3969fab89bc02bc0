import gc
import os
import shutil
import subprocess
import sys
import uuid
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run PostgreSQL's commands beside busy gRPC threads, whose fork handlers crash the child.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
# Tests run in several processes, where idle BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

IN_CI = os.environ.get("CI", "").lower() in ("true", "1")
DATA_FOLDER = os.environ.get("ALLOCATOR_TEST_DATA")
NO_DATA = "set ALLOCATOR_TEST_DATA to the folder that holds the public data sets"

pytest.register_assert_rewrite("tests.harness")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the collector from walking every imported library again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_collection_modifyitems(config, items):
    """CI allows no skip, so without the public data it leaves out the tests that need it."""
    if IN_CI and not DATA_FOLDER:
        left_out = [item for item in items if "shared_data" in item.fixturenames]
        items[:] = [item for item in items if item not in left_out]
        config.hook.pytest_deselected(items=left_out)


def pytest_terminal_summary(terminalreporter):
    if IN_CI and not DATA_FOLDER:
        terminalreporter.write_line(f"Any tests on public data were deselected: {NO_DATA}.")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped_in_ci((yield))


def fail_if_skipped_in_ci(report):
    """Otherwise a tool that failed to install would quietly take its tests with it."""
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skipped test is a failure. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, such as `batting.csv`."""
    if not DATA_FOLDER:
        pytest.skip(NO_DATA)
    assert Path(DATA_FOLDER).is_dir(), f"ALLOCATOR_TEST_DATA is {DATA_FOLDER}, which is no folder"
    return Path(DATA_FOLDER)


@pytest.fixture(autouse=True)
def _no_screen_width(monkeypatch):
    """The workers of a parallel run inherit COLUMNS, at which commands would wrap their lines."""
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the `allocator` command in this process, which saves a second of imports a call."""
    from allocator.cli import waiting
    from allocator.cli.main import main

    # What a command writes must not depend on how busy the machine is.
    monkeypatch.setattr(waiting, "_FIRST_LINE_SECONDS", 3600)

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["allocator", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(arguments, stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def browser():
    """Chromium. While it is open, the test's thread cannot call `asyncio.run`."""
    from playwright.sync_api import expect, sync_playwright

    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not found:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture(scope="session")
def postgres():
    """A throwaway PostgreSQL, on a Unix socket."""
    from tests.daemons import Postgres

    with Postgres() as database:
        yield database


@pytest.fixture
def postgres_url(postgres):
    name = f"test_{uuid.uuid4().hex}"
    postgres.execute(f"CREATE DATABASE {name}")
    yield postgres.get_uri(name)
    # Files that have not reached the disk yet are much quicker to delete.
    postgres.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'allocator.db'}"


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture(scope="session")
def skip_migrating(tmp_path_factory):
    """Give a new SQLite address a copy of an empty database, whose migrations take a while."""
    from allocator.store.schema import open_database

    empty = tmp_path_factory.mktemp("empty") / "allocator.db"
    open_database(f"sqlite:///{empty}", create=True).close()

    def copy(url):
        path = Path(url.removeprefix("sqlite:///"))
        if url.startswith("sqlite:") and not path.exists():
            for each in empty.parent.iterdir():
                shutil.copy(each, path.with_name(each.name))

    return copy


@pytest.fixture
def server(sqlite_url, skip_migrating):
    """A real server on SQLite. See `tests.harness.Server`."""
    from tests.harness import Server

    skip_migrating(sqlite_url)
    with closing(Server(sqlite_url)) as running:
        yield running


@pytest.fixture
def api(database_url, skip_migrating):
    """The same, once on each database."""
    from tests.harness import Server

    skip_migrating(database_url)
    with closing(Server(database_url, http_listen="off")) as running:
        yield running


@pytest.fixture
def fixed_salt(monkeypatch):
    """Give each program the same salt, so that its visitors' arms are the same in every run."""
    salts = type("Salts", (), {"token_bytes": staticmethod(lambda size: b"s" * size)})
    monkeypatch.setattr("allocator.service.programs.secrets", salts)
