"""What a router says of a visitor, and how each type of attribute is read.

No value is kept, but for the numbers that a kind of program names as its covariates.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

from packaging.version import InvalidVersion, Version

from allocator import limits

Attributes = Mapping[str, object]

NO_ATTRIBUTES: Attributes = {}

# A character takes at most four bytes, so texts this short need not be encoded to be measured.
_SHORT_NAME, _SHORT_TEXT = limits.ID_BYTES // 4, limits.ATTRIBUTE_BYTES // 4
_CACHED = 4096
_REMEMBERED_VISITORS = 1024
# The longest user agent that the list of crawlers has seen is under 300 characters.
_USER_AGENT_CHARACTERS = 512
_LABELLED_VERSION = re.compile(r"(v?[0-9]+(?:\.[0-9]+)*)-[0-9A-Za-z][0-9A-Za-z.+-]*")


@dataclass(slots=True)
class AttributeFaults:
    """For how many recent visitors each attribute could not be tested.

    The field names are a stored format.
    """

    visitors: int = 0
    missing: dict[str, int] = field(default_factory=dict)
    mistyped: dict[str, int] = field(default_factory=dict)

    def count(self, name: str, value: object) -> None:
        counts = self.missing if value is None else self.mistyped
        counts[name] = counts.get(name, 0) + 1

    def __add__(self, other: "AttributeFaults") -> "AttributeFaults":
        """The two together, scaled down once they are many, so that a mended fault fades."""
        visitors = self.visitors + other.visitors
        scale = 1 + visitors // _REMEMBERED_VISITORS

        def merged(ours: dict[str, int], theirs: dict[str, int]) -> dict[str, int]:
            sums = {name: ours.get(name, 0) + theirs.get(name, 0) for name in ours | theirs}
            return {name: count // scale for name, count in sums.items() if count >= scale}

        missing = merged(self.missing, other.missing)
        return AttributeFaults(visitors // scale, missing, merged(self.mistyped, other.mistyped))


def why_refused(attributes: object) -> str:
    """Why a visitor cannot have these attributes, or an empty string if they can."""
    if not isinstance(attributes, dict):
        return "a visitor's attributes must be an object"
    if len(attributes) > limits.ATTRIBUTES:
        return f"attributes has {len(attributes):,} items; the limit is {limits.ATTRIBUTES:,}"
    for name, value in attributes.items():
        if len(name) > _SHORT_NAME and (size := len(utf8(name))) > limits.ID_BYTES:
            return (
                f"the name of the attribute {name[:32]!r}... is {size:,} bytes long; "
                f"the limit is {limits.ID_BYTES:,}"
            )
        is_long = type(value) is str and len(value) > _SHORT_TEXT
        if is_long and (size := len(utf8(str(value)))) > limits.ATTRIBUTE_BYTES:
            return (
                f"the attribute {name!r} is {size:,} bytes long; "
                f"the limit is {limits.ATTRIBUTE_BYTES:,}"
            )
    return ""


def utf8(text: str) -> bytes:
    """JSON can carry half of a surrogate pair, which is no reason to fail a page view."""
    return text.encode(errors="replace")


def as_number(value: object) -> float | None:
    """A boolean is no number, and neither is NaN or infinity."""
    if type(value) is float or type(value) is int:
        try:
            return float(value) if math.isfinite(value) else None
        except OverflowError:
            pass
    return None


def as_covariate(value: object) -> float | None:
    """A number too large for an outcome is too large to square and add up here as well."""
    number = as_number(value)
    return None if number is None or abs(number) > limits.OUTCOME_MAGNITUDE else number


@lru_cache(maxsize=_CACHED)
def as_version(text: str) -> Version | None:
    """Any number of parts, as in "17" or "v120.0.6099.71". "2.0-beta.1" comes before "2.0"."""
    try:
        return Version(text)
    except InvalidVersion:
        # Semantic versioning allows any label on a pre-release, such as "2.0.0-SNAPSHOT".
        labelled = _LABELLED_VERSION.fullmatch(text)
        return Version(f"{labelled[1]}.dev0") if labelled else None


@lru_cache(maxsize=_CACHED)
def is_crawler(user_agent: str) -> bool:
    return _crawlers().search(utf8(user_agent[:_USER_AGENT_CHARACTERS])) is not None


@cache
def _crawlers() -> Any:
    """The list's 1,500 patterns as one automaton, whose time is linear in the text's length."""
    import crawleruseragents
    import re2

    # In order, patterns that start alike share states, which makes the worst case far quicker.
    patterns = sorted(each["pattern"] for each in crawleruseragents.CRAWLER_USER_AGENTS_DATA)
    options = re2.Options()
    # Otherwise a visitor could have RE2 write to the server's log, by filling its cache.
    options.log_errors = False
    return re2.compile("|".join(patterns).encode(), options)
