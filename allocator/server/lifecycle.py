"""Starting a server, and stopping it without losing a call."""

import asyncio
import gc
import logging
import signal
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import structlog

from allocator import __version__
from allocator.errors import FailedPrecondition
from allocator.rpc.server import RpcServer
from allocator.server import process
from allocator.server.http import HttpServer
from allocator.server.logs import configure_logs
from allocator.server.settings import Address, ServerSettings
from allocator.server.tls import Tls
from allocator.service.core import Service
from allocator.service.maintenance import Maintenance
from allocator.store.schema import open_database

log = structlog.get_logger()

_STOP_SECONDS = 5
_EXIT_SECONDS = 20


@dataclass(frozen=True, slots=True)
class RunningServer:
    address: str
    http_url: str | None
    _service: Service
    _maintenance: Maintenance
    _loop: asyncio.AbstractEventLoop

    def maintain(self) -> None:
        """Do the background work that is due, and wait for it. Call it from another thread."""
        asyncio.run_coroutine_threadsafe(self._maintenance.catch_up(), self._loop).result()


def wall_clock_ms() -> int:
    return time.time_ns() // 1_000_000


def serve(settings: ServerSettings) -> None:
    """Serve until SIGTERM or SIGINT. A second signal cuts the drain short."""
    configure_logs(logging.INFO)
    process.tune()

    async def until_signalled() -> None:
        signalled, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, signalled.set)
        async with _running(settings, wall_clock_ms) as server:
            # A full collection would otherwise walk every imported object, for 100 ms.
            gc.freeze()
            await signalled.wait()
            if settings.drain_seconds:
                log.info("draining", seconds=settings.drain_seconds)
                server._service.begin_stop()
                signalled.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(signalled.wait(), settings.drain_seconds)
            process.exit_within(_EXIT_SECONDS)

    _run(until_signalled())


@contextmanager
def background_server(
    settings: ServerSettings, now_ms: Callable[[], int] = wall_clock_ms
) -> Iterator[RunningServer]:
    """A real server on a thread of this process, for demonstrations, replays and tests."""
    configure_logs(logging.WARNING)
    started: Future[RunningServer] = Future()
    stop = threading.Event()

    async def until_stopped() -> None:
        try:
            async with _running(settings, now_ms) as server:
                started.set_result(server)
                await asyncio.to_thread(stop.wait)
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = threading.Thread(target=lambda: _run(until_stopped()), name="server", daemon=True)
    thread.start()
    try:
        yield started.result()
    finally:
        stop.set()
        thread.join()


def _run(main: Coroutine[Any, Any, None]) -> None:
    if sys.platform == "win32":
        asyncio.run(main)
    else:
        import uvloop

        uvloop.run(main)


@asynccontextmanager
async def _running(
    settings: ServerSettings, now_ms: Callable[[], int]
) -> AsyncIterator[RunningServer]:
    address, http_address = Address.parse(settings.listen, "--listen"), None
    if settings.http_listen not in (None, "off"):
        http_address = Address.parse(settings.http_listen, "--http-listen")
    tls = Tls.of(settings)

    # Parts stop in the reverse order: first the listeners, last the database.
    async with AsyncExitStack() as stack:
        database = open_database(settings.database, serving=True)
        stack.callback(database.close)
        grace_ms = round(settings.grace_seconds * 1000)
        service = Service(database, now_ms, grace_ms, settings.allow_webhook_network)
        stack.push_async_callback(service.stop)
        await service.gate.refresh()
        if not service.gate.locked and not settings.allow_anonymous:
            _require_loopback(address, http_address)

        maintenance = Maintenance(service, settings.retention_days)
        stack.callback(asyncio.create_task(maintenance.run()).cancel)
        rpc = RpcServer(service, str(address), tls.grpc_credentials() if tls else None)
        await rpc.start()
        stack.push_async_callback(rpc.stop, _STOP_SECONDS)
        http_url = None
        if settings.http_listen != "off":
            http = HttpServer(service, settings, http_address, tls, _STOP_SECONDS, rpc.port)
            await http.start()
            stack.push_async_callback(http.stop)
            http_url = http.url
        stack.callback(service.begin_stop)

        bound = str(address._replace(port=rpc.port))
        log.info(
            "serving",
            version=__version__,
            grpc=bound,
            http=http_url,
            database=str(database),
            keys_required=service.gate.locked,
            tls=bool(tls),
        )
        yield RunningServer(bound, http_url, service, maintenance, asyncio.get_running_loop())
        log.info("stopping")
    log.info("stopped")


def _require_loopback(*addresses: Address | None) -> None:
    for address in addresses:
        if address and not address.is_loopback:
            raise FailedPrecondition(
                f"{address} is open to other machines, and there is no API key; make one with "
                "`allocator keys create`, or pass --allow-anonymous to let anyone in as an admin"
            )
