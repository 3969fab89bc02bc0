"""Signed tokens that show one candidate to whoever holds them, and the links that carry them.

A token is the program's id, the candidate's number, the second at which it expires, and a signature
of the three under a secret of the program's. Each part is safe in a URL, and "~" joins them.
"""

import hmac
import re
from urllib.parse import urlsplit

PARAMETER = "allocator_preview"
DEFAULT_PAYLOAD = 0
"""The number that stands for the default payload. Candidates are numbered from 1."""

_TOKEN = re.compile(r"([A-Za-z0-9._-]{1,64})~([0-9]{1,18})~([0-9]{1,12})~[0-9a-f]{32}")


def sign(secret: bytes, program_id: str, number: int, expire_ms: int) -> str:
    claim = f"{program_id}~{number}~{expire_ms // 1000}"
    return f"{claim}~{hmac.digest(secret, claim.encode(), 'sha256')[:16].hex()}"


def concerns(token: str, program_id: str) -> bool:
    """A page has one token and may ask several programs, so the others' tokens are ignored.

    A damaged token concerns them all: its holder is no ordinary visitor.
    """
    match = _TOKEN.fullmatch(token)
    return match[1] == program_id if match else bool(token)


def signed_number(secret: bytes, program_id: str, token: str, now_ms: int) -> int | None:
    """The number of the candidate that the token shows, or None if it is forged or has expired."""
    if not (match := _TOKEN.fullmatch(token)):
        return None
    number, expire_ms = int(match[2]), 1000 * int(match[3])
    is_genuine = hmac.compare_digest(token, sign(secret, program_id, number, expire_ms))
    return number if is_genuine and now_ms < expire_ms else None


def check_page(url: str) -> str:
    """The address, if it is empty or is safe to offer as a link."""
    try:
        parts = urlsplit(url)
        is_page = parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        is_page = False
    if url and not (is_page and url.isprintable() and " " not in url):
        raise ValueError('must be a whole address, such as "https://shop.example/sale"')
    return url


def link(page_url: str, token: str) -> str:
    """The page's address with this token in place of any other. The rest stays as written."""
    parts = urlsplit(page_url)
    kept = [
        each for each in parts.query.split("&") if each.partition("=")[0] not in ("", PARAMETER)
    ]
    return parts._replace(query="&".join([*kept, f"{PARAMETER}={token}"])).geturl()
