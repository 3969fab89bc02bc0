"""The one way to show each quantity to a person, and to read one that they typed.

Lifts, rates, shares and chances are in percent, and durations in days. An estimate has at most
three significant figures. A count, and a value that the user stated (`exact=True`), are never
rounded. A value that is not known, None or NaN, is shown as `UNKNOWN`.
"""

import math
import re
import unicodedata
from datetime import timedelta
from decimal import Decimal
from typing import TypeGuard

from allocator.errors import InvalidInput

UNKNOWN = "-"

_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_SHORT_UNITS = {unit[0]: unit for unit in _SECONDS} | {
    "wk": "week",
    "hr": "hour",
    "min": "minute",
    "sec": "second",
}
_DURATION_PART = re.compile(r"\s*([-+]?[\d.][\d.,]*(?:e[-+]?\d+)?)\s*([a-z]+?)s?(?![a-z])")
_CURRENCY = "[$€£¥₹]"
_LONGEST_TYPED = 100


def _known(value: float | None) -> TypeGuard[float]:
    return value is not None and math.isfinite(value)


def _digits(value: float, figures: int, *, padded: bool = False) -> str:
    """The value to so many significant figures, with no exponent unless it is extreme."""
    if not value:
        return "0"
    if not 1e-9 <= abs(value) < 1e18:
        return f"{value:.{figures}g}"
    rounded = Decimal(f"{value:.{figures - 1}e}")
    return f"{rounded if padded else rounded.normalize():,f}"


def _with_noun(number: str, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != '1')}" if noun else number


def count(value: float | None, noun: str = "") -> str:
    """A number of things that were counted.

    >>> count(12040, "visitor"), count(1, "candidate")
    ('12,040 visitors', '1 candidate')
    """
    return _with_noun(f"{round(value):,}", noun) if _known(value) else UNKNOWN


def estimate(
    value: float | None, noun: str = "", *, signed: bool = False, exact: bool = False
) -> str:
    """A forecast, a mean or any other number that has no format of its own.

    >>> estimate(12040.3, "visitor"), estimate(0.0490495), estimate(3.14159, signed=True)
    ('12,000 visitors', '0.049', '+3.14')
    """
    if not _known(value):
        return UNKNOWN
    sign = "+" if signed and value > 0 else ""
    return _with_noun(sign + _digits(value, 12 if exact else 3), noun)


def rate(value: float | None, *, exact: bool = False) -> str:
    """A conversion rate.

    >>> rate(0.0490495), rate(0.00213), rate(0.04, exact=True)
    ('4.90%', '0.213%', '4%')
    """
    if not _known(value):
        return UNKNOWN
    return _digits(100 * value, 12 if exact else 3, padded=not exact) + "%"


def lift(value: float | None, *, exact: bool = False) -> str:
    """A relative change, with its sign. A small one keeps a figure, so that its sign is true.

    >>> lift(0.1234), lift(1.234), lift(-0.0003), lift(-1e-9), lift(0.05, exact=True)
    ('+12.3%', '+123%', '-0.03%', '0%', '+5%')
    """
    if not _known(value):
        return UNKNOWN
    percent = 100 * value
    if exact or abs(percent) >= 99.95:
        return estimate(percent, signed=True, exact=exact) + "%"
    if abs(percent) >= 0.095:
        return f"{percent:+.1f}%"
    return estimate(float(f"{round(percent, 3):.1g}"), signed=True) + "%"


def share(value: float | None, *, exact: bool = False) -> str:
    """A part of a whole, such as of the traffic. Only none is 0%, and only all is 100%.

    >>> share(0.301), share(0.02), share(0.0001), share(0.9999), share(1)
    ('30.1%', '2%', '<0.1%', '>99.9%', '100%')
    """
    if not _known(value):
        return UNKNOWN
    if exact:
        return rate(value, exact=True)
    if 0 < value < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < value < 1 else estimate(round(100 * value, 1)) + "%"


def chance(value: float | None) -> str:
    """An estimated probability, which is never shown as certain. Say what it is the chance of.

    >>> chance(0.301), chance(1.0)
    ('30.1%', '>99.9%')
    """
    return share(min(max(value, 1e-4), 1 - 1e-4)) if _known(value) else UNKNOWN


def p_value(value: float | None) -> str:
    """A p-value or a q-value.

    >>> p_value(0.048136), p_value(3e-9)
    ('0.048', '<0.0001')
    """
    if not _known(value):
        return UNKNOWN
    return "<0.0001" if value < 1e-4 else _digits(value, 2)


def days(value: float | None) -> str:
    """A measured or forecast length of time, given in days.

    >>> days(8.2345), days(1), days(0.01), days(1234.5)
    ('8.2 days', '1 day', '<0.1 days', '1,230 days')
    """
    if not _known(value):
        return UNKNOWN
    return "<0.1 days" if 0 < value < 0.1 else estimate(round(value, 1), "day")


def duration(length: timedelta | None) -> str:
    """A length of time that is a setting, such as a window. `read_duration` reads it back.

    >>> duration(timedelta(days=14)), duration(timedelta(minutes=90))
    ('14 days', '90 minutes')
    """
    if length is None:
        return UNKNOWN
    seconds = length.total_seconds()
    whole = (unit for unit in ("day", "hour", "minute") if seconds % _SECONDS[unit] == 0)
    unit = next(whole, "second")
    return estimate(seconds / _SECONDS[unit], unit, exact=True)


class BareNumber(InvalidInput):
    """A number such as 10 where a fraction belongs: it may be meant as 10%, or as 1,000%."""

    def __init__(self, number: float, field: str = "") -> None:
        self.as_written = number
        self.as_percent = float(Decimal(str(number)) / 100)
        small, large = (rate(each, exact=True) for each in (self.as_percent, number))
        typed = estimate(number, exact=True)
        super().__init__(f"does {typed} mean {small} or {large}? Write it with a %", field=field)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = f"[{thousands} '\u2019]"
    # Groups of two before the last are India's lakh and crore.
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?:{_CURRENCY} ?(?P<inner_sign>-?))?(?=[{decimal}]?\d)"
        rf"(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<fraction>\d*))?"
        rf"(?:e(?P<exponent>[-+]?\d{{1,4}}))? ?(?:(?P<percent>%)|{_CURRENCY})?",
        re.ASCII,
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def plain_text(text: str) -> str:
    """The text in lower case, with ordinary digits, spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).strip().lower().replace("\u2212", "-")


def number_in(text: str, decimal: str = ".") -> float | None:
    """The value of a `plain_text` under a decimal mark, or None if it is not a finite number."""
    # Accountants put a negative number in brackets, and their software puts its sign last.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-") and not text.endswith((",-", ".-")):  # "20,-" is a round price.
        text = "-" + text[:-1]
    match = _NUMBERS[decimal].fullmatch(text.removeprefix("'"))
    if match is None:
        return None
    sign = match["sign"] or match["inner_sign"] or ""
    whole = re.sub(r"\D", "", match["whole"])
    if match["exponent"] and whole != match["whole"]:
        return None  # Exponent notation has no thousands separators: 1.200E+03 is 1,200.
    # Moving the exponent, unlike dividing by 100, gives 2.7% the very same double as 0.027.
    exponent = int(match["exponent"] or 0) - (2 if match["percent"] else 0)
    value = float(f"{sign}{whole}.{match['fraction'] or 0}e{exponent}")
    return value if math.isfinite(value) else None


def read_number(text: str, field: str = "") -> float:
    """A typed number. `field` is put on the `InvalidInput` that refuses anything else.

    >>> read_number("100,000"), read_number("4%")
    (100000.0, 0.04)
    """
    number = number_in(plain_text(text)) if len(text) <= _LONGEST_TYPED else None
    if number is None:
        raise InvalidInput("enter a number such as 0.03, 3% or 100,000", field=field)
    return number


def read_fraction(text: str, field: str = "") -> float:
    """A typed lift, rate or share. From 1 up it needs a % sign, or `BareNumber` is raised.

    >>> read_fraction("4%"), read_fraction("0.04"), read_fraction("150%")
    (0.04, 0.04, 1.5)
    """
    number = read_number(text, field)
    if abs(number) >= 1 and "%" not in plain_text(text):
        raise BareNumber(number, field)
    return number


def read_duration(text: str, field: str = "") -> timedelta:
    """A typed length of time, which must have a unit.

    >>> read_duration("1 day") == read_duration("86400s") == read_duration("23h 60 min")
    True
    """
    typed = plain_text(text) if len(text) <= _LONGEST_TYPED else ""
    if (bare := number_in(typed)) is not None and "%" not in typed:
        minutes, hours, whole_days = (
            estimate(bare, unit, exact=True) for unit in ("minute", "hour", "day")
        )
        raise InvalidInput(f"is that {minutes}, {hours} or {whole_days}? Add the unit", field=field)
    parts = [
        (number_in(number), _SECONDS.get(_SHORT_UNITS.get(unit, unit)))
        for number, unit in _DURATION_PART.findall(typed)
    ]
    seconds = [number * unit for number, unit in parts if number is not None and unit]
    # "5ms" would otherwise be read as the plural of "5m".
    whole = not _DURATION_PART.sub("", typed) and not re.search(r"[\d ]ms\b", typed)
    if parts and whole and len(seconds) == len(parts) and sum(map(abs, seconds)) < 1e13:
        return timedelta(seconds=sum(seconds))
    raise InvalidInput("enter a duration such as 30 minutes, 12 hours or 1 day", field=field)
