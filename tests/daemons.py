"""Throwaway PostgreSQL and PgBouncer servers, from the system's packages, on Unix sockets."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psycopg

# Neither will run as root.
_USER = "nobody" if os.geteuid() == 0 else None


def program(name):
    """Debian keeps servers off the PATH."""
    folders = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    found = shutil.which(name, path=os.pathsep.join([*folders, os.environ["PATH"], "/usr/sbin"]))
    assert found, f"the tests need {name}; .ci/run installs it"
    return found


class _Daemon:
    port = 5432
    _crash = signal.SIGKILL

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="allocator-"))
        if _USER:
            shutil.chown(self.folder, _USER)
        self.socket = self.folder / f".s.PGSQL.{self.port}"
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def get_uri(self, database="postgres"):
        return f"postgresql://postgres:@/{database}?host={self.folder}"

    def execute(self, *statements):
        """The last statement's rows."""
        with psycopg.connect(self.get_uri(), autocommit=True) as connection:
            for statement in statements:
                cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def stop(self):
        """At once, as in a crash."""
        self.process.send_signal(signal.SIGCONT)
        self.process.send_signal(self._crash)
        self.process.wait(30)

    def _run(self, name, *arguments):
        command = [program(name), *map(str, arguments)]
        subprocess.run(command, user=_USER, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def _launch(self, name, *arguments):
        log = self.folder / "log"
        with log.open("a") as errors:
            command = [program(name), *map(str, arguments)]
            self.process = subprocess.Popen(command, user=_USER, cwd=self.folder, stderr=errors)
        while True:
            assert self.process.poll() is None, log.read_text()
            with suppress(psycopg.OperationalError):
                return self.execute("SELECT 1")
            time.sleep(0.02)


class Postgres(_Daemon):
    """No test cuts the power, so it syncs only if `durable`. Given a `primary`, it is a standby."""

    # Unlike SIGKILL, this ends its child processes too.
    _crash = signal.SIGQUIT

    def __init__(self, *, durable=False, primary=None):
        super().__init__()
        self._durable = durable
        if primary:
            source = "--dbname", primary.get_uri()
            self._run(
                "pg_basebackup", *source, "-D", "data", "-R", "--checkpoint=fast", "--no-sync"
            )
        else:
            options = "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"
            self._run("initdb", "--username=postgres", *options, "data")
        self.start()

    def start(self):
        fsync = "on" if self._durable else "off"
        listen = "--listen_addresses=", f"--unix_socket_directories={self.folder}"
        self._launch("postgres", "-D", "data", *listen, f"--fsync={fsync}")


class PgBouncer(_Daemon):
    """In transaction mode, as hosted databases offer it."""

    def __init__(self, postgres, pool_size=5):
        super().__init__()
        (self.folder / "users").write_text('"postgres" ""\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={postgres.folder}\n"
            f"[pgbouncer]\nunix_socket_dir = {self.folder}\nlisten_port = {self.port}\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = {pool_size}\nserver_round_robin = 1\n"
        )
        self._launch("pgbouncer", "pgbouncer.ini")
