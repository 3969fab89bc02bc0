"""uvicorn, run on the service's own event loop."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from allocator import limits
from allocator.errors import Unavailable
from allocator.server.settings import Address, ServerSettings
from allocator.server.tls import Tls
from allocator.service.core import Service
from allocator.web.app import create_app

DEFAULT_ADDRESS = Address("127.0.0.1", 8080)


class HttpServer(uvicorn.Server):
    def __init__(
        self,
        service: Service,
        settings: ServerSettings,
        address: Address | None,
        tls: Tls | None,
        stop_seconds: int,
        grpc_port: int,
    ) -> None:
        try:
            self._socket = _listen(address or DEFAULT_ADDRESS)
        except Unavailable:
            if address:
                raise
            # Nobody asked for port 8080, so its being taken must not stop the gRPC service.
            self._socket = _listen(DEFAULT_ADDRESS._replace(port=0))
        bound = Address(*self._socket.getsockname()[:2])
        self.url = f"{'https' if tls else 'http'}://{bound}"
        config = uvicorn.Config(
            create_app(
                service,
                loopback=bound.is_loopback,
                origins=settings.allow_origin,
                prefix=settings.http_prefix,
                grpc_port=grpc_port,
                tls=bool(tls),
            ),
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            limit_concurrency=limits.OPEN_CONNECTIONS,
            timeout_keep_alive=settings.http_keep_alive_seconds,
            timeout_graceful_shutdown=stop_seconds,
            **(tls.uvicorn_options() if tls else {}),
        )
        super().__init__(config)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the process's business."""
        yield

    async def start(self) -> None:
        self._serving = asyncio.create_task(self.serve([self._socket]))
        while not self.started:
            if self._serving.done():
                self._serving.result()
            await asyncio.sleep(0.001)

    async def stop(self) -> None:
        self.should_exit = True
        await self._serving


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        # As with gRPC, [::] takes IPv4 too.
        both = address.host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, backlog=2048, dualstack_ipv6=both)
    except OSError as error:
        raise Unavailable(
            f"cannot listen on {address}: {error.strerror}; choose another with --http-listen"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
