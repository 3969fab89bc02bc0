"""Several servers, and admins, on one database at once."""

import subprocess
import sys
from contextlib import ExitStack, closing

from tests.faults.load import Load, create_programs
from tests.harness import Server
from tests.store.databases import SCHEMAS, sql, verified

MIGRATE = """
import sys
from allocator.store.schema import open_database
import psycopg
print(flush=True)
for url in sys.stdin:
    open_database(url.strip()).close()
    print("opened", flush=True)
"""


def test_two_servers_race_on_the_same_visitors(api):
    create_programs(api)
    with closing(Server(api.database_url, api.clock, http_listen="off")) as other:
        with Load(api, other, same_visitors=True) as load:
            load.wait(60)
        assert not load.errors
        assert set(load.recorded.values()) == {1}
        load.read_log()
        assert verified(api.database_url).assignments == len(load.assigned)
        load.check(other, api.database_url)


def test_servers_that_start_together_migrate_once(postgres_url, tmp_path):
    """Processes, since the threads of one take turns anyway."""
    urls = [postgres_url, *(f"sqlite:///{tmp_path}/{index}.db" for index in range(5))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with ExitStack() as stack:
        command = [sys.executable, "-c", MIGRATE]
        starters = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        assert [each.stdout.readline() for each in starters] == ["\n"] * 3
        for url in urls:
            for each in starters:
                each.stdin.write(f"{url}\n")
            assert [each.stdout.readline() for each in starters] == ["opened\n"] * 3
    for url in urls:
        assert sql(url, "SELECT version_num FROM allocator_version") == [(SCHEMAS[-1],)]
        assert len(sql(url, "SELECT * FROM heartbeat")) == 1
        assert verified(url).programs == 0


def test_admins_read_export_and_back_up_during_writes(api, cli, tmp_path):
    create_programs(api)
    url, file = api.database_url, tmp_path / "backup.db"
    with Load(api) as load:
        load.wait()
        for command in (
            ["decisions", "list", "search", "--csv", "--server", api.address],
            ["candidates", "list", "search", "--limit", 200, "--json", "--server", api.address],
            ["verify", "--database", url],
        ):
            result = cli(*command)
            assert (result.returncode, bool(result.stdout)) == (0, True), result
        acknowledged = len(load.reported)
        if url.startswith("sqlite"):
            assert cli("backup", file, "--database", url).returncode == 0
        load.wait()
    assert not load.errors
    load.check(api, url)
    if url.startswith("sqlite"):
        assert acknowledged <= verified(f"sqlite:///{file}").outcomes < len(load.reported)
