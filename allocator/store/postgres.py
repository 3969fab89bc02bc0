"""Connections to PostgreSQL, direct or through a pooler in transaction mode.

Such a pooler lends each transaction whichever session is free. So nothing here outlives a
transaction: each one states its own settings, and no statement is prepared.
"""

import os
import re
import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import Engine, create_engine, make_url
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.exc import ArgumentError

from allocator.errors import FailedPrecondition
from allocator.store.backend import LOCK_WAIT_MS, Purpose, bad_address

SILENCE_SECONDS = 10.0
"""How long a server waits for the answer to one statement."""

# Without these, a database that vanishes without closing its sockets hangs a command for minutes.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "15000",
    "fallback_application_name": "allocator",
}
# However the database is configured, a float must come back exactly as it was stored.
_EXACT = "extra_float_digits = 3"
# A server that freezes must not keep a program's lock, or an old snapshot, for ever.
_NEVER_IDLE = f"idle_in_transaction_session_timeout = {LOCK_WAIT_MS}"
# A busy server is usually in a batch, and its routers' calls to other servers need that lock.
_BARELY_IDLE = "idle_in_transaction_session_timeout = 1500"
# A writer always goes by key. Statistics lag behind a new program or a young table, and the
# planner would take that program for a few rows, and scan it.
_BY_KEY = ("plan_cache_mode = force_generic_plan", "enable_seqscan = off", "jit = off")
_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ"
_LOCK_NOT_AVAILABLE = "55P03"


class Postgres:
    def __init__(self, address: str, *, serving: bool) -> None:
        self._parameters = _DEFAULTS | read_address(address) | {"client_encoding": "UTF8"}
        if "," in self._parameters.get("host", "") and "PGTARGETSESSIONATTRS" not in os.environ:
            # Otherwise libpq takes the first host that answers, though it be a standby.
            self._parameters.setdefault("target_session_attrs", "read-write")
        self._kind = _ImpatientConnection if serving else psycopg.Connection
        self.writes = self._engine()
        self.reads = self._engine(pool_pre_ping=True)
        write = "BEGIN ISOLATION LEVEL READ COMMITTED"
        openings = {
            Purpose.READ: [_SNAPSHOT, _EXACT, *([_NEVER_IDLE] if serving else [])],
            Purpose.LOOK_UP: [_SNAPSHOT, _EXACT, _NEVER_IDLE, *_BY_KEY],
            Purpose.WRITE: [write, _EXACT, _NEVER_IDLE, *_BY_KEY],
            Purpose.BATCH: [write, _EXACT, _BARELY_IDLE, *_BY_KEY],
        }
        self._openings = {key: "; SET LOCAL ".join(parts) for key, parts in openings.items()}

    def __str__(self) -> str:
        user, host, port, name = (
            self._parameters.get(key, "") for key in ("user", "host", "port", "dbname")
        )
        hosts, ports = host.split(","), port.split(",")
        places = [
            (f"[{each}]" if ":" in each else each) + (number and f":{number}")
            for each, number in zip(hosts, ports * len(hosts), strict=False)
        ]
        return f"postgresql://{user and f'{user}@'}{','.join(places)}/{name}"

    def begin(self, driver: Any, purpose: Purpose, lock_wait_ms: int) -> None:
        driver.execute(f"{self._openings[purpose]}; SET LOCAL lock_timeout = {lock_wait_ms}")

    def is_lock_timeout(self, error: Exception) -> bool:
        return getattr(error, "sqlstate", "") == _LOCK_NOT_AVAILABLE

    def _engine(self, **options: Any) -> Engine:
        # The driver starts no transaction of its own, so that `begin` takes one round trip.
        return create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            use_native_hstore=False,
            **options,
        )

    def _connect(self) -> Any:
        parameters: dict[str, Any] = self._parameters
        connection = self._kind.connect(autocommit=True, prepare_threshold=None, **parameters)
        encoding = connection.info.parameter_status("server_encoding")
        if encoding not in ("UTF8", None):
            connection.close()
            raise FailedPrecondition(
                f"the database {self} has the encoding {encoding}, but needs UTF8; make one with "
                "`createdb --encoding=UTF8 --template=template0`"
            )
        return connection


class _ImpatientConnection(psycopg.Connection[Any]):
    """It hangs up on a frozen database or pooler, whose kernel still answers TCP's keepalives."""

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        return super().wait(self._in_time(gen), *arguments, **options)

    def _in_time(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes an exchange ten times a second, with nothing if nothing has come."""
        deadline = time.monotonic() + SILENCE_SECONDS
        try:
            wanted = next(exchange)
            while (ready := (yield wanted)) or time.monotonic() < deadline:
                wanted = exchange.send(ready)
        except StopIteration as end:
            return end.value
        self.close()
        raise psycopg.OperationalError(f"no answer came in {SILENCE_SECONDS:g} seconds")


def read_address(address: str) -> dict[str, str]:
    """libpq's parameters, from a URL or from its `keyword=value` form.

    SQLAlchemy's forms are read too: a driver in the scheme, `?host=A&host=B`, and a password that
    is not escaped. An error quotes nothing, since any part of a mistyped URL may be the password.
    """
    address = re.sub(r"^postgres(ql)?(\+\w+)?://", "postgresql://", address)
    readers = [_as_libpq_reads, _as_sqlalchemy_reads]
    if len(re.findall("[?&]host=", address)) > 1:
        readers.reverse()
    problem = ""
    for read in readers:
        with suppress(psycopg.ProgrammingError, ArgumentError, ValueError):
            parameters = {name: str(value) for name, value in read(address).items()}
            if all(map(_is_port, parameters.get("port", "").split(","))):
                return parameters
            problem = "has a port that is not a number from 1 to 65535"
    raise bad_address(problem or "is not one that libpq reads; check its options and escapes")


def _as_libpq_reads(address: str) -> dict[str, Any]:
    return conninfo_to_dict(address)


def _as_sqlalchemy_reads(address: str) -> dict[str, Any]:
    dialect: Any = PGDialect_psycopg
    return conninfo_to_dict(make_conninfo(**dialect().create_connect_args(make_url(address))[1]))


def _is_port(text: str) -> bool:
    return not text or (text.isascii() and text.isdigit() and 0 < int(text) < 2**16)
