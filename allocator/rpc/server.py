"""The gRPC server: every service, with health and reflection."""

import asyncio

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from allocator import limits
from allocator.errors import Unavailable
from allocator.rpc import (
    assignment_service,
    decision_service,
    preview_service,
    program_service,
    router_service,
    webhook_service,
)
from allocator.rpc.calls import Calls
from allocator.rpc.reads import Reads
from allocator.service.core import Service

_MODULES = (
    router_service,
    program_service,
    decision_service,
    assignment_service,
    preview_service,
    webhook_service,
)
_NAMES = [module.DESCRIPTOR.full_name for module in _MODULES]
_WATCH_SECONDS = 0.1
# A client that vanishes without a word gives up its places within the sum of these: 90 seconds.
_PING_EVERY_MS, _PING_ANSWER_MS = 60_000, 30_000
_OPTIONS = (
    # Nothing here serves its statistics, which cost something at every call.
    ("grpc.enable_channelz", 0),
    # Otherwise a second server would share the port in silence.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", limits.REQUEST_BYTES),
    # Past this many calls on one connection, gRPC itself refuses them, as UNAVAILABLE.
    ("grpc.max_concurrent_streams", 10_000),
    # Otherwise the flow-control window grows, and with it what a call sends before it is admitted.
    ("grpc.http2.bdp_probe", 0),
    # Past these, gRPC sheds a burst as CANCELLED before `Calls` can say RESOURCE_EXHAUSTED.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
    ("grpc.max_allowed_incoming_connections", limits.OPEN_CONNECTIONS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5000),
)


class RpcServer:
    def __init__(
        self, service: Service, address: str, credentials: grpc.ServerCredentials | None
    ) -> None:
        self._service = service
        pings = (
            ("grpc.keepalive_time_ms", _PING_EVERY_MS),
            ("grpc.keepalive_timeout_ms", _PING_ANSWER_MS),
            # Some releases of gRPC go by this one instead.
            ("grpc.http2.ping_timeout_ms", _PING_ANSWER_MS),
        )
        self._server = server = grpc.aio.server(options=_OPTIONS + pings)
        self._reads = Reads(service.connections)
        calls = Calls(service, self._reads)
        for name, module in zip(_NAMES, _MODULES, strict=True):
            generic = grpc.method_handlers_generic_handler(name, calls.handlers(module))
            server.add_generic_rpc_handlers([generic])
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection(
            [*_NAMES, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        try:
            self.port = (
                server.add_secure_port(address, credentials)
                if credentials
                else server.add_insecure_port(address)
            )
        except RuntimeError:
            raise Unavailable(
                f"cannot listen on {address}: the port is in use, or the address is not this "
                "machine's; choose another with --listen"
            ) from None

    async def start(self) -> None:
        await self._set_health(self._service.ready)
        await self._server.start()
        self._watching = asyncio.create_task(self._watch())

    async def stop(self, seconds: float) -> None:
        """Refuse new calls, and give those in flight this long."""
        self._watching.cancel()
        await self._health.enter_graceful_shutdown()
        await self._server.stop(seconds)

    async def _watch(self) -> None:
        reported = None
        while True:
            if self._service.ready != reported:
                reported = self._service.ready
                await self._set_health(reported)
            self._reads.pass_over_slow_senders()
            await asyncio.sleep(_WATCH_SECONDS)

    async def _set_health(self, ready: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        for name in ("", *_NAMES):
            await self._health.set(name, statuses.SERVING if ready else statuses.NOT_SERVING)
