"""A server's process is killed, or its disk fills, under load."""

import multiprocessing
import random
import resource
import signal
import time
from contextlib import ExitStack, closing

import pytest

from allocator.server import ServerSettings, serve
from allocator.server.lifecycle import wall_clock_ms
from tests.faults.load import Load, create_programs, is_ready
from tests.harness import Api, Server, ServerProcess, eventually

KILLS = 4


def prepare(url):
    """The address that the server had, which is now free."""
    with closing(Server(url, wall_clock_ms, http_listen="off")) as server:
        create_programs(server)
    return server.address


def test_kill_9_loses_nothing_that_was_acknowledged(database_url):
    address = prepare(database_url)
    settings = ServerSettings(listen=address, http_listen="off", database=database_url)
    rng = random.Random(database_url.partition(":")[0])
    # Forking saves each new server the seconds of its imports.
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["allocator.server", "psycopg", "pytest"])

    def start():
        process = processes.Process(target=serve, args=[settings])
        process.start()
        stack.callback(process.kill)
        return process

    with ExitStack() as stack, closing(Api(address)) as api:
        process = start()
        with Load(api) as load:
            for _ in range(KILLS):
                load.wait(rng.randint(5, 15))
                load.read_log()
                time.sleep(rng.uniform(0, 0.02))
                process.kill()
                process.join()
                assert process.exitcode == -signal.SIGKILL
                process = start()
            load.wait()
        assert load.errors.keys() == {"UNAVAILABLE"}
        load.check(api, database_url)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux")
def test_a_full_disk_refuses_writes_until_there_is_room(sqlite_url, tmp_path):
    """The kernel's limit on file sizes stands in for the disk. At 0 it stops the log too."""
    prepare(sqlite_url)
    with closing(ServerProcess(sqlite_url)) as server:
        pid = server.process.pid
        usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        with Load(server) as load:
            for midway_through_a_commit in (True, False):
                load.wait()
                size = (tmp_path / "allocator.db-wal").stat().st_size + 100_001
                limit = size if midway_through_a_commit else 0
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, usual[1]))
                eventually(lambda: is_ready(server) is False)
                load.read_log()
                resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
                eventually(lambda: is_ready(server))
            load.wait()
        assert load.errors.keys() == {"UNAVAILABLE"}
        assert "cannot write to the database" in server.logs
        load.check(server, sqlite_url)
