"""What happens when a stored row holds something that this server does not know.

During a rolling upgrade a newer server may store a setting or a state that an older one would
misread, or drop when it writes the row back. So stored JSON is read strictly, and a field that has
its default is left out: a program stays readable by older servers until it uses something new.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from allocator.errors import FailedPrecondition, Unavailable


class Unreadable(Unavailable):
    """This server cannot serve one program. Routers keep their outcomes and retry."""


@contextmanager
def reading_stored() -> Iterator[None]:
    """Report a failure to read stored data as this server's, and not as the caller's mistake."""
    try:
        yield
    except (ValueError, TypeError, KeyError, FailedPrecondition) as error:
        cause = " ".join(str(error).split())[:200]
        raise Unreadable(
            "this server cannot read the program, which a newer release may have stored; upgrade "
            f"it, or retry on another server ({cause})"
        ) from None
