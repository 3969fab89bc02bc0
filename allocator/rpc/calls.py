"""What happens around every call: its key, its place among the calls in flight, and its status."""

import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from types import ModuleType
from typing import Any

import grpc
import structlog
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from pydantic.alias_generators import to_snake

from allocator.errors import AllocatorError, InvalidInput
from allocator.rpc.error_details import status_of
from allocator.rpc.reads import Connection, Context, Reads
from allocator.service.access import ANONYMOUS, CALLING_KEY, Caller, bearer_secret
from allocator.service.core import Service

log = structlog.get_logger()

# About what gRPC and Python hold for a waiting call, whatever its size.
_BYTES_PER_CALL = 32 * 1024
# A request is held by gRPC, as bytes, as a message, and as the values that are read from that.
_COPIES = 4


class Calls:
    def __init__(self, service: Service, reads: Reads) -> None:
        self._service = service
        self._reads = reads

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
        parse, held = GetMessageClass(method.input_type).FromString, service.request_bytes
        service.metrics.declare_method(action)

        async def answer(caller: Caller, connection: Connection, context: Context) -> bytes | None:
            size = held.take(caller.name, _BYTES_PER_CALL)
            try:
                data = await self._reads.read(connection, context)
                size += held.take(caller.name, _COPIES * len(data))
                request = parse(data)
                data = b""
                if not streams:
                    reply: bytes = (await function(service, caller, request)).SerializeToString()
                    return reply
                async with aclosing(function(service, caller, request)) as messages:
                    async for message in messages:
                        await context.write(message.SerializeToString())
                return None
            except DecodeError:
                raise InvalidInput(
                    f"the request is not a valid {method.input_type.name}: it is damaged, "
                    "nested too deeply, or holds text that is not UTF-8"
                ) from None
            finally:
                held.give_back(caller.name, size)

        async def handle(_: object, context: Context) -> bytes | None:
            start, code = time.perf_counter(), "CANCELLED"
            try:
                caller = await self._authenticate(context) if service.gate.locked else ANONYMOUS
                caller.require(action)
                service.rates.spend(caller, 0)
                CALLING_KEY.set(caller.name)
                with self._reads.connection(caller.name, context) as connection:
                    reply = await answer(caller, connection, context)
                code = "OK"
                return reply
            except Exception as error:
                if context.done() and not isinstance(error, AllocatorError):
                    return None
                status = status_of(error)
                code = status.code.name
                if status.code is grpc.StatusCode.INTERNAL:
                    log.exception("a call failed", method=action)
            finally:
                seconds = None if streams else time.perf_counter() - start
                service.metrics.count_call(action, code, seconds)
            # Outside the handler, whose traceback would keep the request until a full collection.
            if not context.done():
                await context.abort(status.code, status.details, status.trailing_metadata)
            return None

        return handle

    def _authenticate(self, context: Context) -> Awaitable[Caller]:
        metadata: Any = context.invocation_metadata() or ()
        header = next((value for key, value in metadata if key == "authorization"), "")
        return self._service.gate.authenticate(bearer_secret(header))
