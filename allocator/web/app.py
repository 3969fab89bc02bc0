"""The HTTP application: what happens around every route in `routes.py`."""

import asyncio
import time
from collections.abc import Collection
from functools import partial

import structlog
from starlette import routing
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from allocator.errors import InvalidInput, NotFound, PermissionDenied, Unavailable
from allocator.service.access import CALLING_KEY, bearer_secret
from allocator.service.core import Service
from allocator.service.statuses import INTERNAL, Failure, TooLarge, WrongMethod
from allocator.store.keys import Role
from allocator.web import guards, sign_in
from allocator.web.call import PREFIX, PUBLIC, Call, Route
from allocator.web.routes import ROUTER_ROUTES, ROUTES, explainer

log = structlog.get_logger()

_BODY_SECONDS = 120
# Those who are signing in have no key yet, so they have one share between them.
_STRANGERS = ""
_ROUTER_PATHS = frozenset(route.path for route in ROUTER_ROUTES)
_STATUS_HEADERS = {
    401: {"www-authenticate": "Bearer"},
    429: {"retry-after": "1"},
    503: {"retry-after": "1"},
}


def create_app(
    service: Service,
    *,
    loopback: bool,
    origins: Collection[str] = (),
    prefix: str = "",
    grpc_port: int = 50051,
    tls: bool = False,
) -> ASGIApp:
    """`loopback` says that the server listens on a loopback address alone.

    Pages of the `origins` may call the routers' routes. Links start with `prefix`, and requests
    may come with or without it, since some proxies take it off. `grpc_port` and `tls` say how
    routers reach this server over gRPC, for the snippets that the dashboard offers.
    """
    calls = _Calls(service, loopback, frozenset(origins))
    listed = [*ROUTES, *(Route("OPTIONS", each.path, PUBLIC, preflight) for each in ROUTER_ROUTES)]
    for each in listed:
        service.metrics.declare_method(_method_name(each))
    app = Starlette(
        routes=[
            routing.Route(each.path, partial(calls.answer, each), methods=[each.method])
            for each in listed
        ],
        exception_handlers={HTTPException: calls.refuse},
    )
    app.state.grpc_port, app.state.tls = grpc_port, tls
    # Its redirects would repeat the Host header, before that has been checked.
    app.router.redirect_slashes = False
    if not prefix:
        return app
    if (first := prefix.split("/")[1]) in {route.path.split("/")[1] for route in ROUTES}:
        raise InvalidInput(f"--http-prefix cannot start with /{first}, which the server uses")

    async def under_prefix(scope: Scope, receive: Receive, send: Send) -> None:
        PREFIX.set(prefix)
        if f"{scope['path']}/".startswith(f"{prefix}/"):
            scope = {**scope, "path": scope["path"].removeprefix(prefix) or "/"}
        await app(scope, receive, send)

    return under_prefix


def _method_name(route: Route) -> str:
    return f"http_{route.handler.__name__}"


async def preflight(_: Call) -> Response:
    """A browser asks whether a page may send a request. The answer is in the headers."""
    return Response(status_code=204)


class _Calls:
    def __init__(self, service: Service, loopback: bool, origins: frozenset[str]) -> None:
        self._origins = origins
        self._service = service
        self._loopback = loopback

    async def answer(self, route: Route, request: Request) -> Response:
        start, call = time.perf_counter(), Call(self._service, request)
        method = _method_name(route)
        invited = route.path in _ROUTER_PATHS and request.headers.get("origin") in self._origins
        try:
            await self._admit(route, call, invited)
            if route.action is PUBLIC and route.method != "POST":
                # Probes and files hold nothing, and must be answered however busy the server is.
                response = await route.handler(call)
            else:
                response = await self._answer_within_share(route, call)
        except Exception as error:
            call.failure = Failure.of(error)
            if call.failure.status is INTERNAL:
                log.exception("a call failed", method=method)
            response = explainer(request.scope["path"])(call, call.failure)
        code = call.failure.status.code if call.failure else "OK"
        self._service.metrics.count_call(method, code, time.perf_counter() - start)
        headers = guards.HEADERS | _STATUS_HEADERS.get(response.status_code, {})
        if invited:
            headers |= guards.cross_origin_headers(request)
        if self._service.stopping:
            # A proxy must not be holding this connection for reuse when the server goes.
            headers["connection"] = "close"
        for name, value in headers.items():
            response.headers.setdefault(name, value)
        return response

    async def refuse(self, request: Request, error: Exception) -> Response:
        """For an address or a method that is not listed."""
        assert isinstance(error, HTTPException)

        async def unlisted(_: Call) -> Response:
            if error.status_code == 405:
                raise WrongMethod(f"this address does not take {request.method}")
            raise NotFound("there is nothing at this address")

        response = await self.answer(Route("GET", "", PUBLIC, unlisted), request)
        response.headers.update(error.headers or {})
        return response

    async def _admit(self, route: Route, call: Call, invited: bool) -> None:
        """Nothing is read from a caller who may not ask."""
        request, gate = call.request, self._service.gate
        headers = request.headers
        secret = bearer_secret(headers.get("authorization", "")) or headers.get("x-api-key", "")
        cookie = in_address = ""
        if not secret and gate.locked:
            if route.path in _ROUTER_PATHS:
                # A browser's sendBeacon cannot set a header.
                in_address = call.query("key")
            elif explainer(route.path) is sign_in.page_failure:
                cookie = request.cookies.get(sign_in.COOKIE, "")
        if self._loopback and not gate.locked:
            guards.require_local_host(request)
            if not invited:
                guards.refuse_other_origins(request)
        if route.method in ("POST", "OPTIONS") and not invited:
            guards.require_same_origin(request, by_cookie=bool(cookie))
        if route.action is not PUBLIC:
            call.known = await gate.authenticate(secret or cookie or in_address)
            if in_address and call.known.role is not Role.PUBLIC:
                raise PermissionDenied("addresses get logged, so only a public key may go in one")
            call.known.require(route.action, request.path_params.get("program_id"))
            self._service.rates.spend(call.known, 0)

    async def _answer_within_share(self, route: Route, call: Call) -> Response:
        service, key = self._service, call.known.name if call.known else _STRANGERS
        CALLING_KEY.set(key)
        service.connections.take(key)
        try:
            if route.method == "POST":
                await self._read_body(route, call, key)
            return await route.handler(call)
        finally:
            service.connections.give_back(key)
            service.request_bytes.give_back(key, len(call.body))

    async def _read_body(self, route: Route, call: Call, key: str) -> None:
        request, body = call.request, bytearray()
        too_large = TooLarge(f"the request is over its limit of {route.body_bytes:,} bytes")
        if int(request.headers.get("content-length", 0)) > route.body_bytes:
            raise too_large
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in request.stream():
                    if len(body) + len(chunk) > route.body_bytes:
                        raise too_large
                    self._service.request_bytes.take(key, len(chunk))
                    body += chunk
        except (TimeoutError, ClientDisconnect):
            raise Unavailable("the request's body did not arrive; it is safe to retry") from None
        finally:
            call.body = bytes(body)
