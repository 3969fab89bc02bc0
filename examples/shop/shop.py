"""A one-product shop that lets allocator choose its button, and on phones its description."""

import argparse
import asyncio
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

BUTTON = "Add to basket"
DESCRIPTION = "0.8 litres, enamelled inside, with a steel infuser."
PRICE = 39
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
    async def words(
        request: Request, visitor_id: str, program_id: str, field: str, default: str
    ) -> str:
        """What one program has this visitor see, as HTML."""
        agent = request.headers.get("user-agent", "")
        attributes = {"mobile": "Mobi" in agent, "user_agent": agent}
        shown = await client.assign(
            program_id, visitor_id, attributes=attributes, preview=request.url
        )
        # A payload is whatever a team submitted, so check its shape and escape it.
        payload = shown.payload if isinstance(shown.payload, dict) else {}
        return html.escape(str(payload.get(field, default)))

    async def product(request: Request) -> Response:
        visitor_id = request.cookies.get("visitor") or secrets.token_urlsafe(16)
        label, description = await asyncio.gather(
            words(request, visitor_id, "shop-button", "button", BUTTON),
            words(request, visitor_id, "shop-mobile", "description", DESCRIPTION),
        )
        body = (
            f"<h1>Cast-iron teapot</h1><p>{description} ${PRICE}.</p>"
            f'<form method="post" action="/buy"><button>{label}</button></form>'
        )
        # A shared cache would show one visitor's variant to the others.
        response = HTMLResponse(PAGE.format(body), headers={"Cache-Control": "private, no-store"})
        response.set_cookie("visitor", visitor_id, max_age=YEAR_SECONDS, httponly=True)
        return response

    async def buy(request: Request) -> Response:
        # The event reaches whichever program has this visitor. Silence counts as no purchase.
        if visitor_id := request.cookies.get("visitor"):
            client.track("purchase", visitor_id, PRICE)
        return RedirectResponse("/thanks", status_code=303)

    async def thanks(_: Request) -> Response:
        return HTMLResponse(PAGE.format('<h1>Thank you</h1><p><a href="/">Back to the shop</a>'))

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        async with client:  # Leaving it delivers the events that are still buffered.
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
