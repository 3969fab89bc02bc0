"""What keeps other sites from using a person's browser against the server."""

import re

from starlette.requests import Request

from allocator.errors import PermissionDenied
from allocator.service.access import is_loopback_ip

HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    # Under "no-referrer" a browser would hide the origin of this site's own forms.
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}

_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+))(?::[0-9]+)?")
_LOCAL_PATH = re.compile(r"/(?![/\\])[!-~]*")


def require_local_host(request: Request) -> None:
    """Without keys, whoever reaches the port is an admin, and any site can name 127.0.0.1."""
    match = _HOST.fullmatch(request.headers.get("host", ""))
    if not (match and _is_loopback(match[1] or match[2])):
        raise PermissionDenied(
            "without API keys this server answers only to localhost and loopback addresses; "
            "to reach it by another name, make a key with `allocator keys create`"
        )


def refuse_other_origins(request: Request) -> None:
    if "origin" in request.headers and not _is_own_origin(request):
        raise _cross_site()


def require_same_origin(request: Request, *, by_cookie: bool) -> None:
    """For a request that changes something. Scripts cannot set the headers that this reads."""
    if site := request.headers.get("sec-fetch-site"):
        allowed = site == "same-origin"
    elif "origin" in request.headers:
        allowed = _is_own_origin(request)
    else:
        # Browsers send one of the two, so this is a program, which has no use for a cookie.
        allowed = not by_cookie
    if not allowed:
        raise _cross_site()


def cross_origin_headers(request: Request) -> dict[str, str]:
    """What lets a page of an allowed origin send a router's request, and read the reply."""
    headers = {
        "access-control-allow-origin": request.headers["origin"],
        "access-control-expose-headers": "retry-after",
        "cross-origin-resource-policy": "cross-origin",
        "vary": "origin",
    }
    if request.method == "OPTIONS":
        headers |= {
            "access-control-allow-methods": "POST",
            "access-control-allow-headers": "authorization, content-type, if-none-match, x-api-key",
            "access-control-max-age": "7200",
        }
    return headers


def local_path(address: str, fallback: str) -> str:
    """The address if a redirect to it stays on this site."""
    return address if _LOCAL_PATH.fullmatch(address) else fallback


def _is_own_origin(request: Request) -> bool:
    # A load balancer may have ended TLS, so the scheme is not compared.
    host = request.headers.get("host", "").lower()
    return request.headers["origin"].lower() in (f"http://{host}", f"https://{host}")


def _is_loopback(host: str) -> bool:
    return is_loopback_ip(host) or host.lower() == "localhost"


def _cross_site() -> PermissionDenied:
    return PermissionDenied(
        "the request did not come from this dashboard, so nothing was done; a site's pages can "
        "assign and report once the server is given their origin with --allow-origin"
    )
