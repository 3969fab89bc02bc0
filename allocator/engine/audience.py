"""Who may be enrolled in a program: rules on visitors' attributes, and visitors to leave out."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from allocator import limits
from allocator.engine.attributes import (
    AttributeFaults,
    Attributes,
    as_number,
    as_version,
    is_crawler,
    utf8,
)
from allocator.engine.validation import Flag, Id, Settings, encode_text

_DIGEST = re.compile("sha256:[0-9a-f]{64}")
_TESTS = (
    ("one_of",),
    ("starts_with",),
    ("at_least", "at_most"),
    ("version_at_least", "version_below"),
    ("is_true",),
    ("present",),
    ("crawler",),
)

Test = Callable[[Any], bool | None]
"""Whether a value passes, or None if it is missing or of the wrong type."""


def digest_of(visitor_id: str) -> str:
    """The form in which an excluded visitor's id is stored."""
    return f"sha256:{sha256(utf8(visitor_id)).hexdigest()}"


def _digested(entry: str) -> str:
    return entry if _DIGEST.fullmatch(entry) else digest_of(entry)


def _at_most(limit: int) -> BeforeValidator:
    def check(items: object) -> object:
        if not isinstance(items, list | tuple):
            raise ValueError("should be a list")
        if len(items) > limit:
            raise ValueError(f"has {len(items):,} items; the limit is {limit:,}")
        return items

    return BeforeValidator(check)


def _check_value(text: str) -> str:
    encode_text(text, limits.ATTRIBUTE_BYTES)
    return text


def _check_version(text: object) -> object:
    """A number is refused, since 2.10 would have become 2.1 by now."""
    if not isinstance(text, str) or as_version(_check_value(text)) is None:
        raise ValueError('must be a version, written as text, such as "2.10.1"')
    return text


_IF_ANY = Field(exclude_if=lambda items: not items)
_Values = Annotated[
    tuple[Annotated[str, AfterValidator(_check_value)], ...],
    _at_most(limits.LISTED_VALUES),
    _IF_ANY,
]
_Version = Annotated[str, BeforeValidator(_check_version)]


class Condition(Settings):
    attribute: Id
    one_of: _Values = ()
    starts_with: _Values = ()
    at_least: float | None = None
    at_most: float | None = None
    version_at_least: _Version | None = None
    version_below: _Version | None = None
    is_true: bool | None = None
    present: bool | None = None
    crawler: bool | None = None
    negate: Flag = False

    @model_validator(mode="after")
    def _check_test(self) -> Self:
        stated = self.to_dict().keys()
        given = [
            next(name for name in names if name in stated) for names in _TESTS if stated & names
        ]
        if not given:
            raise ValueError(f"needs one of {', '.join(sum(_TESTS, ()))}")
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}; make them two conditions")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("has an at_least above its at_most, so no number is between them")
        first, stop = self._versions
        if first and stop and first >= stop:
            raise ValueError("needs a version_at_least that is earlier than its version_below")
        return self

    @property
    def _versions(self) -> list[Any]:
        return [each and as_version(each) for each in (self.version_at_least, self.version_below)]

    @property
    def needs(self) -> str:
        """The type of attribute that it can test, in words."""
        return self.compile()[1]

    def compile(self) -> tuple[Test, str]:
        """Its test, before any negation, and what it `needs`."""
        if values := frozenset(self.one_of):
            return (lambda value: value in values if type(value) is str else None), "text"
        if prefixes := self.starts_with:
            return (lambda text: text.startswith(prefixes) if type(text) is str else None), "text"
        if (wanted := self.crawler) is not None:
            return (lambda text: is_crawler(text) is wanted if type(text) is str else None), "text"
        if (wanted := self.is_true) is not None:
            return (lambda value: value is wanted if type(value) is bool else None), "true or false"
        if (wanted := self.present) is not None:
            return (lambda value: (value is not None) is wanted), ""
        if any(self._versions):
            return _version_test(*self._versions), "a version written as text"
        return _number_test(self.at_least, self.at_most), "a number"


def _number_test(at_least: float | None, at_most: float | None) -> Test:
    low = -math.inf if at_least is None else at_least
    high = math.inf if at_most is None else at_most
    return lambda value: None if (number := as_number(value)) is None else low <= number <= high


def _version_test(first: Any, stop: Any) -> Test:
    def test(value: object) -> bool | None:
        if type(value) is not str or (version := as_version(value)) is None:
            return None
        return (first is None or first <= version) and (stop is None or version < stop)

    return test


class AudienceRule(Settings):
    conditions: Annotated[tuple[Condition, ...], _at_most(limits.RULE_CONDITIONS)] = ()

    @model_validator(mode="after")
    def _check_conditions(self) -> Self:
        if not self.conditions:
            raise ValueError("has no conditions; to admit everybody, give the audience no rules")
        return self


class Audience(Settings):
    rules: Annotated[tuple[AudienceRule, ...], _at_most(limits.RULES), _IF_ANY] = ()
    excluded_visitor_ids: Annotated[
        tuple[Annotated[Id, AfterValidator(_digested)], ...],
        _at_most(limits.LISTED_VALUES),
        _IF_ANY,
    ] = ()

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        encode_text(self.model_dump_json(exclude_none=True), limits.AUDIENCE_BYTES)
        return self

    @cached_property
    def needs(self) -> dict[str, str]:
        """For each attribute that must have a type, that type in words."""
        conditions = (each for rule in self.rules for each in rule.conditions)
        return {each.attribute: each.needs for each in conditions if each.needs}

    def admits(self, visitor_id: str, attributes: Attributes, faults: AttributeFaults) -> bool:
        """Whether the visitor is in the audience. They are counted in `faults` in either case."""
        if self.excluded_visitor_ids and digest_of(visitor_id) in self._excluded:
            return False
        faults.visitors += 1
        unusable: tuple[str, ...] = ()
        for rule in self._compiled:
            for name, test, passing in rule:
                if (result := test(attributes.get(name))) is not passing:
                    if result is None and name not in unusable:
                        unusable += (name,)
                        faults.count(name, attributes.get(name))
                    break
            else:
                return True
        return not self.rules

    @cached_property
    def _excluded(self) -> frozenset[str]:
        return frozenset(self.excluded_visitor_ids)

    @cached_property
    def _compiled(self) -> list[list[tuple[str, Test, bool]]]:
        return [
            [(each.attribute, each.compile()[0], not each.negate) for each in rule.conditions]
            for rule in self.rules
        ]
