"""Turning templates into responses."""

from collections.abc import Callable
from functools import partial
from hashlib import sha256
from importlib.resources import files
from pathlib import PurePath
from typing import Any
from urllib.parse import quote, unquote

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.responses import HTMLResponse, RedirectResponse, Response

from allocator import limits, units
from allocator.engine.state import Phase
from allocator.errors import NotFound
from allocator.service import results
from allocator.service.labels import clip
from allocator.web import charts, wording
from allocator.web.call import Call, cookie_path, link, program_url
from allocator.web.guards import local_path

_NOTICE = "allocator_notice"
# Percent-encoded, a character takes up to 12 of a cookie's 4,096 bytes.
_NOTICE_CHARACTERS = 320
_ASSET_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# The base styles come first, so that the other sheets can override them.
_ASSETS = {
    file.name: file.read_bytes()
    for file in sorted(
        (files("allocator.web") / "static").iterdir(),
        key=lambda file: (file.name != "style.css", file.name),
    )
    if PurePath(file.name).suffix in _ASSET_TYPES
}
_ASSET_VERSION = sha256(b"".join(_ASSETS.values())).hexdigest()[:12]

_templates = Environment(
    loader=PackageLoader("allocator.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.filters |= wording.FILTERS
_templates.globals |= {
    "asset": lambda name: link(f"/static/{name}", v=_ASSET_VERSION),
    "assets": lambda suffix: [name for name in _ASSETS if name.endswith(suffix)],
    "program_url": program_url,
    "link": link,
    "charts": charts,
    "limits": limits,
    "units": units,
    "results": results,
}


async def page(call: Call, template: str, **context: Any) -> Response:
    """Rendered on another thread, so that routers are not kept waiting."""
    return await call.service.queries.run(partial(render, call, template, **context))


def render(call: Call, template: str, **context: Any) -> Response:
    request, caller = call.request, call.known
    # A refresh in another tab must not use up a notice.
    notice = "" if "x-live" in request.headers else unquote(request.cookies.get(_NOTICE, ""))
    may: Callable[[str], bool] = caller.may if caller else lambda _: False

    def may_change(action: str) -> bool:
        """Whether the page's program offers this action. An archived one offers none."""
        return context["program"].state is not Phase.ARCHIVED and may(action)

    html = _templates.get_template(template).render(
        context,
        user=caller if call.service.gate.locked else None,
        may=may,
        may_change=may_change,
        notice=notice,
        failure=call.failure,
        query=call.query,
    )
    status = call.failure.status.number if call.failure else 200
    response = HTMLResponse(html.encode(errors="replace"), status)
    if notice:
        response.delete_cookie(_NOTICE, cookie_path())
    return response


def redirect(path: str, notice: str = "") -> Response:
    """The notice travels in a cookie, since the next request may reach another server."""
    response = RedirectResponse(path, 303)
    if notice:
        text = quote(clip(notice, _NOTICE_CHARACTERS), safe="", errors="replace")
        response.set_cookie(
            _NOTICE, text, max_age=60, path=cookie_path(), httponly=True, samesite="strict"
        )
    return response


def came_from(call: Call, fallback: str) -> str:
    """The page on which a button was pressed."""
    *_, path = call.request.headers.get("referer", "///").split("/", 3)
    own = call.request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    ours = own and path and f"/{path}".startswith(link("/"))
    return local_path(f"/{path}", fallback) if ours else fallback


async def asset(call: Call) -> Response:
    name = call.request.path_params["name"]
    if name not in _ASSETS:
        raise NotFound("there is no such file")
    # During an upgrade, an old server may be asked for a new server's version.
    lasting = {"cache-control": "max-age=31536000, immutable"}
    headers = lasting if call.query("v") == _ASSET_VERSION else None
    return Response(_ASSETS[name], headers=headers, media_type=_ASSET_TYPES[PurePath(name).suffix])
