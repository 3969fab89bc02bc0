"""Range checks that NaN does not pass, with errors that name the parameter, value and bound."""

import math
from numbers import Integral

from allocator.errors import InvalidInput


def check_between(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Require low < value < high."""
    if not low < value < high:
        bound = f"between {low:g} and {high:g}" if high < math.inf else f"finite and above {low:g}"
        raise InvalidInput(f"{name} must be {bound} (got {value})", field=name)


def check_within(name: str, value: float, low: float, high: float) -> None:
    """Require low <= value <= high."""
    if not low <= value <= high:
        raise InvalidInput(f"{name} must be from {low:g} to {high:g} (got {value})", field=name)


def check_count(name: str, value: int, limit: int) -> None:
    """Require a whole number from 1 to the limit."""
    if not isinstance(value, Integral) or not 1 <= value <= limit:
        raise InvalidInput(
            f"{name} must be a whole number from 1 to {limit:,} (got {value})", field=name
        )
