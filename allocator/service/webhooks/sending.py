"""One attempt to deliver one notice, signed as the Standard Webhooks specification says."""

import asyncio
import base64
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

import httpx
import standardwebhooks

from allocator import __version__
from allocator.errors import InvalidInput
from allocator.service.webhooks.addresses import Address, Network, checked_addresses
from allocator.service.webhooks.notices import Notice
from allocator.service.webhooks.settings import Webhook

ATTEMPT_SECONDS = 10
# Short enough that a host's next address is tried within the same attempt.
_CONNECT_SECONDS = 4

_tls_context = cache(httpx.create_ssl_context)


def new_secret() -> str:
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


async def send(
    notice: Notice, program_id: str, webhook: Webhook, secret: str, networks: Sequence[Network]
) -> str:
    """Why the notice was not delivered, or an empty text if it was."""
    body, now = notice.body(program_id, webhook.format), datetime.now(UTC)
    headers = {
        "content-type": "application/json",
        "user-agent": f"allocator/{__version__}",
        "webhook-id": notice.notice_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": standardwebhooks.Webhook(secret).sign(notice.notice_id, now, body),
    }
    try:
        async with asyncio.timeout(ATTEMPT_SECONDS):
            addresses = await checked_addresses(webhook.host, networks)
            status = await _post(httpx.URL(webhook.url), addresses, headers, body)
    except InvalidInput as error:
        return str(error)
    except (TimeoutError, httpx.TimeoutException):
        return "the receiver did not answer in time"
    except httpx.ConnectError as error:
        return f"cannot connect to the receiver: {error}"
    except (httpx.TransportError, OSError):
        # The error may quote what the receiver sent, which is not for an admin to read.
        return "the receiver closed the connection, or did not answer in HTTP"
    if httpx.codes.is_redirect(status):
        return f"the receiver answered {status}, and redirects are not followed"
    return "" if httpx.codes.is_success(status) else f"the receiver answered {status}"


async def _post(
    url: httpx.URL, addresses: Sequence[Address], headers: dict[str, str], body: str
) -> int:
    """The status of the first address that takes a connection. The reply's body is never read.

    A bare transport follows no redirect, and uses no proxy that the environment names.
    """
    context = await asyncio.to_thread(_tls_context)
    async with httpx.AsyncHTTPTransport(verify=context) as transport:
        for address in addresses:
            request = httpx.Request(
                "POST",
                url.copy_with(host=str(address)),
                headers=headers | {"host": url.netloc.decode()},
                content=body,
                # The certificate must still be the name's.
                extensions={
                    "sni_hostname": url.raw_host.decode(),
                    "timeout": {"connect": _CONNECT_SECONDS},
                },
            )
            try:
                return (await transport.handle_async_request(request)).status_code
            except (httpx.ConnectError, httpx.ConnectTimeout) as error:
                failure = error
    raise failure
