"""Signing in. The cookie holds the API key, so any server can check it and revoking ends it."""

from starlette.responses import Response

from allocator.errors import PermissionDenied, Unauthenticated
from allocator.service.statuses import Failure
from allocator.web.call import Call, cookie_path, link
from allocator.web.forms import read_form
from allocator.web.guards import local_path
from allocator.web.pages import came_from, redirect, render

COOKIE = "allocator_key"

_SECONDS = 12 * 3600


async def sign_in_page(call: Call) -> Response:
    return _form(call, link("/")) if call.service.gate.locked else redirect(link("/"))


async def sign_in(call: Call) -> Response:
    form = await read_form(call)
    secret, destination = form["key"], local_path(form["next"], link("/"))
    response = redirect(destination)
    if not call.service.gate.locked:
        return response
    try:
        if not secret:
            raise Unauthenticated("enter an API key")
        caller = await call.service.gate.authenticate(secret)
        if not caller.may("list_programs"):
            raise PermissionDenied("that is a router's key; sign in with a team or admin key")
    except (Unauthenticated, PermissionDenied) as error:
        call.failure = Failure.of(error)
        return _form(call, destination, str(error))
    # The browser's own view of the scheme holds even where a load balancer has ended TLS.
    origin = call.request.headers.get("origin", call.request.scope["scheme"])
    secure = origin.startswith("https")
    response.set_cookie(
        COOKIE, secret, _SECONDS, path=cookie_path(), secure=secure, httponly=True, samesite="lax"
    )
    return response


async def sign_out(call: Call) -> Response:
    response = redirect(link("/sign-in"))
    response.delete_cookie(COOKIE, cookie_path())
    return response


def page_failure(call: Call, failure: Failure) -> Response:
    request, home = call.request, link("/")
    if failure.status.code != "UNAUTHENTICATED":
        return render(call, "failure.html", back=came_from(call, home))
    here = f"{link(request.scope['path'])}?{request.scope['query_string'].decode('latin-1')}"
    destination = came_from(call, home) if request.method == "POST" else here.removesuffix("?")
    problem = failure.message if COOKIE in request.cookies else ""
    return _form(call, local_path(destination, home), problem)


def _form(call: Call, destination: str, problem: str = "") -> Response:
    return render(call, "sign_in.html", destination=destination, problem=problem)
