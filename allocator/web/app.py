"""The HTTP application."""

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from allocator.errors import PermissionDenied, Unauthenticated
from allocator.service.access import bearer_secret
from allocator.service.core import Service


def create_app(service: Service, *, loopback: bool) -> Starlette:
    """`loopback` says that the server listens on a loopback address alone."""

    async def metrics(request: Request) -> Response:
        secret = bearer_secret(request.headers.get("authorization", ""))
        try:
            (await service.gate.authenticate(secret)).require_everywhere("read_metrics")
        except (Unauthenticated, PermissionDenied) as error:
            return PlainTextResponse(str(error), 401 if isinstance(error, Unauthenticated) else 403)
        return Response(service.metrics.render(), media_type=CONTENT_TYPE_LATEST)

    async def ready(_: Request) -> Response:
        return PlainTextResponse(*(("ready", 200) if service.ready else ("not ready", 503)))

    return Starlette(routes=[Route("/metrics", metrics), Route("/readyz", ready)])
