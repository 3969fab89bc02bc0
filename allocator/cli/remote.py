"""What the commands that talk to a server share: their options, calls, pages and errors."""

import inspect
import os
import pkgutil
import re
import time
from collections.abc import Callable, Iterator
from functools import cache, wraps
from importlib import import_module
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from allocator import limits, v1
from allocator.cli.messages import settings_of
from allocator.cli.output import progress
from allocator.errors import AllocatorError, InvalidInput, Unavailable

if TYPE_CHECKING:
    import grpc
    from google.protobuf.descriptor import MethodDescriptor

    from allocator.engine.metrics import Metric
    from allocator.engine.settings import Program

ProgramId = Annotated[str, typer.Argument(metavar="PROGRAM_ID")]
CandidateId = Annotated[str, typer.Argument(metavar="CANDIDATE_ID")]
Limit = Annotated[int | None, typer.Option(min=1, max=10**9, help="Stop after this many.")]

_PATIENCE_SECONDS = 30


def _option(flag: str, variable: str, description: str, **more: Any) -> Any:
    envvar = f"ALLOCATOR_{variable}"
    return typer.Option(flag, envvar=envvar, help=description, rich_help_panel="Server", **more)


Address = Annotated[
    str, _option("--server", "SERVER", "Its key goes in ALLOCATOR_API_KEY.", metavar="HOST:PORT")
]
UseTls = Annotated[bool, _option("--tls", "TLS", "Use TLS, trusting the public authorities.")]
TlsCa = Annotated[Path | None, _option("--tls-ca", "TLS_CA", "Use TLS, trusting this authority.")]
# ALLOCATOR_TLS_CERT and ALLOCATOR_TLS_KEY are the server's own, and may be set on the same host.
ClientCert = Annotated[Path | None, _option("--client-cert", "CLIENT_CERT", "For mutual TLS.")]
ClientKey = Annotated[Path | None, _option("--client-key", "CLIENT_KEY", "For mutual TLS.")]
Timeout = Annotated[
    float | None,
    _option("--timeout", "TIMEOUT", "Each call's deadline. Default 120.", metavar="SECONDS"),
]


class Remote:
    """A server. Methods are called by name, with requests in the form of proto JSON."""

    def __init__(
        self,
        address: Address = "127.0.0.1:50051",
        use_tls: UseTls = False,
        tls_ca: TlsCa = None,
        client_cert: ClientCert = None,
        client_key: ClientKey = None,
        timeout_seconds: Timeout = None,
    ) -> None:
        from allocator.client.connection import Tls, key_metadata, open_channel

        # gRPC would take a host alone to mean port 443, which is plausible only with TLS.
        lacks_port = ":" not in address and not (use_tls or tls_ca or client_cert)
        is_url = address.startswith(("http://", "https://", "grpc://"))
        if not address.strip() or lacks_port or is_url:
            raise InvalidInput(f"--server is {address!r}, but must be the gRPC side's HOST:PORT")
        if timeout_seconds is not None and not 0 < timeout_seconds <= 86_400:
            raise InvalidInput(f"--timeout is {timeout_seconds:g}, but must be in (0, 86400]")
        try:
            files = tls_ca, client_cert, client_key
            self._tls = Tls(*files) if use_tls or any(files) else None
            self._metadata = key_metadata(os.environ.get("ALLOCATOR_API_KEY"))
        except ValueError as error:
            raise InvalidInput(str(error)) from None
        self.address = address
        self.timeout_seconds = timeout_seconds
        self.channel = open_channel(address, self._tls)
        self._has_answered = False

    def call(self, method: str, **fields: Any) -> Any:
        """The reply. A server that has answered once is given time to restart or to catch up."""
        with progress("Waiting for the server"):
            return self._send(*self._prepare(method, fields))

    def _send(self, send: Any, request: Any) -> Any:
        import grpc

        from allocator.client.connection import REFUSALS, backoff_seconds

        timeout_seconds = self.timeout_seconds or 120
        give_up_at = time.monotonic() + min(timeout_seconds, _PATIENCE_SECONDS)
        failures = count(1)
        while True:
            try:
                reply = send(request, timeout=timeout_seconds, metadata=self._metadata)
            except grpc.RpcError as error:
                may_pass = self._has_answered and error.code() not in REFUSALS
                if not may_pass or time.monotonic() >= give_up_at:
                    raise self.explain(error) from None
                time.sleep(backoff_seconds(next(failures)))
            else:
                self._has_answered = True
                return reply

    def settings(self, program_id: str) -> "Program":
        return settings_of(self.call("GetProgram", program_id=program_id))

    def metric(self, program_id: str) -> "Metric":
        """The program's primary metric, by which its means are shown."""
        return self.settings(program_id).metrics[0]

    def stream(self, method: str, **fields: Any) -> Iterator[Any]:
        import grpc

        send, request = self._prepare(method, fields)
        try:
            yield from send(request, metadata=self._metadata)
        except grpc.RpcError as error:
            raise self.explain(error) from None

    def pages(self, method: str, **fields: Any) -> Iterator[Any]:
        token = ""
        while True:
            page = self.call(method, page_token=token, **fields)
            yield page
            if not (token := page.next_page_token):
                return

    def listing(self, method: str, items: str, limit: int | None, **fields: Any) -> Iterator[Any]:
        """The entries of the field `items`, over all pages."""
        page_size = min(limit or limits.PAGE_SIZE, limits.PAGE_SIZE)
        pages = self.pages(method, page_size=page_size, **fields)
        return islice((item for page in pages for item in getattr(page, items)), limit)

    def explain(self, error: "grpc.RpcError") -> AllocatorError:
        """`Unavailable` if the server or the network failed, and otherwise what to mend."""
        from allocator.client.connection import REFUSALS

        server, details = f"the server at {self.address}", error.details()
        match error.code().name:
            case "UNAUTHENTICATED":
                return AllocatorError(f"{details}; put a valid key in ALLOCATOR_API_KEY")
            case "UNIMPLEMENTED":
                return AllocatorError(f"{server} lacks this method; is it an older allocator?")
            case _ if error.code() in REFUSALS:
                return AllocatorError(details)
            case "UNAVAILABLE" if "Connection refused" in (details or ""):
                return Unavailable(
                    f"{server} is unavailable: nothing listens there; start it with "
                    "`allocator serve`, or name another with --server"
                )
            case "UNAVAILABLE" if not self._has_answered:
                tls = "over TLS" if self._tls else "without TLS"
                return Unavailable(f"{server} is unavailable {tls}: {details}")
            case "DEADLINE_EXCEEDED":
                return Unavailable(f"{server} did not answer in time; --timeout allows longer")
            case code:
                return Unavailable(f"{server} failed with {code}: {details}")

    def _prepare(self, name: str, fields: dict[str, Any]) -> tuple[Any, Any]:
        from google.protobuf import json_format
        from google.protobuf.message_factory import GetMessageClass

        method = _find_method(name)
        request = GetMessageClass(method.input_type)()
        try:
            json_format.ParseDict(fields, request)
        except json_format.ParseError as error:
            problem = re.sub(r"^(Failed to parse program field: )+|\w+Request\.", "", str(error))
            raise InvalidInput(" ".join(problem.split()).rstrip(".")) from None
        if request.ByteSize() > limits.REQUEST_BYTES:
            raise InvalidInput(f"a request takes up to {limits.REQUEST_BYTES >> 20} MiB; split it")
        kind: Any = (
            self.channel.unary_stream if method.server_streaming else self.channel.unary_unary
        )
        path = f"/{method.containing_service.full_name}/{name}"
        reply = GetMessageClass(method.output_type)
        return kind(path, type(request).SerializeToString, reply.FromString), request


@cache
def _find_method(name: str) -> "MethodDescriptor":
    names = (each.name for each in pkgutil.iter_modules(v1.__path__, f"{v1.__name__}."))
    method: MethodDescriptor = next(
        service.methods_by_name[name]
        for module in (import_module(each) for each in names if each.endswith("_pb2"))
        for service in module.DESCRIPTOR.services_by_name.values()
        if name in service.methods_by_name
    )
    return method


def with_server(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the options of `Remote` in place of the command's first parameter."""
    own = list(inspect.signature(command).parameters.values())[1:]
    shared = inspect.signature(Remote).parameters

    @wraps(command)
    def run(**arguments: Any) -> None:
        for name, value in arguments.items():
            # Bytes that the locale cannot decode arrive as surrogates, which protobuf cannot send.
            if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
                raise InvalidInput(f"{name} is not valid Unicode; check the terminal's encoding")
        server = Remote(**{name: arguments.pop(name) for name in shared})
        with server.channel:
            command(server, **arguments)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
