"""Plain text for scrapers and load balancers."""

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse, Response

from allocator.errors import Unavailable
from allocator.service.statuses import Failure
from allocator.web.call import Call


async def metrics(call: Call) -> Response:
    call.caller.require_everywhere("read_metrics")
    # Not on a query thread: metrics matter most when those are all stuck.
    return Response(call.service.metrics.render(), media_type=CONTENT_TYPE_LATEST)


async def ready(call: Call) -> Response:
    if not call.service.ready:
        raise Unavailable("not ready")
    return PlainTextResponse("ready")


async def alive(_: Call) -> Response:
    """The event loop is turning. Only if it is not would a restart help."""
    return PlainTextResponse("alive")


def text_failure(call: Call, failure: Failure) -> Response:
    return PlainTextResponse(failure.message, failure.status.number)
