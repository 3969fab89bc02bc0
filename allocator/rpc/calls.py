"""What happens around every call: its key, its place among the calls in flight, and its status."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

import grpc
import structlog
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from pydantic.alias_generators import to_snake

from allocator.errors import InvalidInput, Unavailable
from allocator.rpc.error_details import status_of
from allocator.service.access import ANONYMOUS, Caller, bearer_secret
from allocator.service.core import Service

Context = grpc.aio.ServicerContext[bytes, bytes]

log = structlog.get_logger()

# About what gRPC and Python hold for a waiting call, whatever its size.
_BYTES_PER_CALL = 32 * 1024
# A request's size is unknown until it has arrived, so each connection sends only a few at a time.
_READS_PER_CONNECTION = 8


class Calls:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._reads: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    def handlers(self, module: ModuleType) -> dict[str, "grpc.RpcMethodHandler[bytes, bytes]"]:
        """For each method of the module's gRPC service, its function of that name."""
        return {
            method.name: (
                grpc.stream_stream_rpc_method_handler
                if method.server_streaming
                else grpc.stream_unary_rpc_method_handler
            )(self._wrap(method, getattr(module, to_snake(method.name))))
            for method in module.DESCRIPTOR.methods
        }

    def _wrap(self, method: Any, function: Any) -> Callable[[object, Context], Awaitable[Any]]:
        """The request is taken as a stream of one, so it is not read until the call is admitted."""
        service, action, streams = self._service, function.__name__, method.server_streaming
        parse = GetMessageClass(method.input_type).FromString

        async def handle(_: object, context: Context) -> bytes | None:
            start, code = time.perf_counter(), "CANCELLED"
            size = 0
            try:
                size += service.in_flight.reserve(_BYTES_PER_CALL)
                caller = await self._authenticate(context) if service.gate.locked else ANONYMOUS
                caller.require(action)
                data = await self._read(context)
                size += service.in_flight.reserve(len(data))
                try:
                    request = parse(data)
                except DecodeError:
                    raise InvalidInput(
                        f"the request is not a valid {method.input_type.name}: it is damaged, "
                        "nested too deeply, or holds text that is not UTF-8"
                    ) from None
                del data
                reply: bytes | None = None
                if streams:
                    async with aclosing(function(service, caller, request)) as messages:
                        async for message in messages:
                            await context.write(message.SerializeToString())
                else:
                    reply = (await function(service, caller, request)).SerializeToString()
                code = "OK"
                return reply
            except Exception as error:
                if context.done():
                    return None
                status = status_of(error)
                code = status.code.name
                if status.code is grpc.StatusCode.INTERNAL:
                    log.exception("a call failed", method=action)
                await context.abort(status.code, status.details, status.trailing_metadata)
            finally:
                service.in_flight.release(size)
                seconds = None if streams else time.perf_counter() - start
                service.metrics.count_call(action, code, seconds)

        return handle

    async def _read(self, context: Context) -> bytes:
        async with self._reads.setdefault(context.peer(), asyncio.Semaphore(_READS_PER_CONNECTION)):
            data = await context.read()
        if not isinstance(data, bytes):
            raise Unavailable("the request did not arrive; it is safe to retry")
        return data

    def _authenticate(self, context: Context) -> Awaitable[Caller]:
        metadata: Any = context.invocation_metadata() or ()
        header = next((value for key, value in metadata if key == "authorization"), "")
        return self._service.gate.authenticate(bearer_secret(header))
