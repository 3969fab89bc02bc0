"""The page that connects a site to a program, and shows when that has worked."""

from enum import StrEnum, auto

from starlette.responses import Response

from allocator.service import programs
from allocator.web.call import PREFIX, Call
from allocator.web.flows import snippets
from allocator.web.pages import page


class _Sdk(StrEnum):
    PYTHON = auto()
    TYPESCRIPT = auto()
    HTTP = auto()


_WRITERS = {
    _Sdk.PYTHON: snippets.python,
    _Sdk.TYPESCRIPT: snippets.typescript,
    _Sdk.HTTP: snippets.curl,
}


async def setup_page(call: Call) -> Response:
    program, sdk = await programs.get_program(*call.scope), call.choice("sdk", _Sdk) or _Sdk.PYTHON
    snippet = _WRITERS[sdk](program.settings, _connection(call))
    return await page(call, "flows/setup.html", program=program, sdk=sdk, snippet=snippet)


def _connection(call: Call) -> snippets.Connection:
    """Routers are taken to reach the server by the name that the browser used."""
    request, server = call.request, call.request.app.state
    host = request.headers.get("host", "127.0.0.1")
    name = host if host.endswith("]") else host.rsplit(":", 1)[0]
    is_secure = server.tls or request.headers.get("x-forwarded-proto") == "https"
    return snippets.Connection(
        grpc_address=f"{name}:{server.grpc_port}",
        http_url=f"{'https' if is_secure else 'http'}://{host}{PREFIX.get()}",
        tls=server.tls,
        needs_key=call.service.gate.locked,
    )
