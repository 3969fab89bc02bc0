"""A one-product shop that lets allocator choose the words on its button."""

import argparse
import html
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from allocator.client import AsyncClient

PROGRAM_ID = "shop-button"
DEFAULT = {"button": "Add to basket"}
YEAR_SECONDS = 365 * 86_400

PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The Teapot Shop</title>
<body style="font: 1.1rem system-ui; max-width: 30rem; margin: 4rem auto; padding: 0 1rem">
{}
"""


def create_app(client: AsyncClient) -> Starlette:
    async def product(request: Request) -> Response:
        visitor_id = request.cookies.get("visitor") or secrets.token_urlsafe(16)
        assignment = await client.assign(PROGRAM_ID, visitor_id, default=DEFAULT)
        # A payload is whatever a team submitted, so check its shape and escape it.
        payload = assignment.payload if isinstance(assignment.payload, dict) else DEFAULT
        label = html.escape(str(payload.get("button", DEFAULT["button"])))
        body = (
            "<h1>Cast-iron teapot</h1><p>0.8 litres, enamelled inside. $39.</p>"
            f'<form method="post" action="/buy"><button>{label}</button></form>'
        )
        # A shared cache would show one visitor's variant to the others.
        response = HTMLResponse(PAGE.format(body), headers={"Cache-Control": "private, no-store"})
        response.set_cookie("visitor", visitor_id, max_age=YEAR_SECONDS, httponly=True)
        return response

    async def buy(request: Request) -> Response:
        # Only purchases are reported: a visitor who stays silent counts as 0 after the window.
        if visitor_id := request.cookies.get("visitor"):
            client.report(PROGRAM_ID, visitor_id)
        return RedirectResponse("/thanks", status_code=303)

    async def thanks(_: Request) -> Response:
        return HTMLResponse(PAGE.format('<h1>Thank you</h1><p><a href="/">Back to the shop</a>'))

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        async with client:  # Leaving it delivers the outcomes that are still buffered.
            yield

    routes = [Route("/", product), Route("/buy", buy, methods=["POST"]), Route("/thanks", thanks)]
    return Starlette(routes=routes, lifespan=lifespan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    port = parser.parse_args().port
    client = AsyncClient(
        os.environ.get("ALLOCATOR_SERVER", "127.0.0.1:50051"),
        api_key=os.environ.get("ALLOCATOR_API_KEY"),
        timeout_seconds=float(os.environ.get("ALLOCATOR_TIMEOUT", "0.25")),
        spool=os.environ.get("ALLOCATOR_SPOOL") or None,
    )
    uvicorn.run(create_app(client), host="127.0.0.1", port=port)


if __name__ == "__main__":
    main()
