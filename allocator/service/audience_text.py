"""An audience in plain words, for the commands and the pages."""

from collections.abc import Sequence

from allocator import units
from allocator.engine.audience import Audience, Condition

_LISTED = 8


def rules_in_words(audience: Audience) -> list[str]:
    """A phrase for each rule, such as `country is "DE" or "FR" and age is at least 18`."""
    return [", and ".join(map(_condition, rule.conditions)) for rule in audience.rules]


def _condition(condition: Condition) -> str:
    holds = not condition.negate
    if condition.starts_with:
        verb = "starts with" if holds else "does not start with"
        return f"{condition.attribute} {verb} {_either(condition.starts_with)}"
    if condition.is_true is not None:
        return f"{condition.attribute} is {'true' if condition.is_true == holds else 'false'}"
    if condition.one_of:
        test = _either(condition.one_of)
    elif condition.present is not None:
        test, holds = "sent", condition.present == holds
    elif condition.crawler is not None:
        test, holds = "a known crawler's", condition.crawler == holds
    else:
        test = _range(condition)
    return f"{condition.attribute} {'is' if holds else 'is not'} {test}"


def _either(values: Sequence[str]) -> str:
    *first, last = (f'"{each}"' for each in values[:_LISTED])
    if values[_LISTED:]:
        first, last = [*first, last], f"one of {len(values) - _LISTED:,} more"
    return f"{', '.join(first)} or {last}" if first else last


def _range(condition: Condition) -> str:
    earliest, later = condition.version_at_least, condition.version_below
    if earliest or later:
        bounds = (earliest and f" from {earliest}", later and f" before {later}")
        return "a version" + " and".join(filter(None, bounds))
    low, high = (
        units.estimate(each, exact=True) for each in (condition.at_least, condition.at_most)
    )
    if condition.at_least is None:
        return f"at most {high}"
    return f"at least {low}" if condition.at_most is None else f"from {low} to {high}"
