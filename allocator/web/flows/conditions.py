"""An audience's condition as a row of a form: an attribute, a test in words, and a value."""

import re
from typing import Any, NamedTuple

from allocator import units
from allocator.engine.audience import Condition
from allocator.errors import InvalidInput


class Test(NamedTuple):
    words: str
    fields: tuple[str, ...]
    """The fields of the condition that the row's value fills."""
    fixed: dict[str, bool]
    """What else the condition states."""


_NOT = {"negate": True}
_NUMBERS, _VERSIONS = ("at_least", "at_most"), ("version_at_least", "version_below")
_LISTS = ("one_of", "starts_with")
_SWITCHES = ("is_true", "present", "crawler")

TESTS = {
    "one_of": Test("is one of", ("one_of",), {}),
    "not_one_of": Test("is none of", ("one_of",), _NOT),
    "starts_with": Test("starts with", ("starts_with",), {}),
    "not_starts_with": Test("does not start with", ("starts_with",), _NOT),
    "at_least": Test("is at least", _NUMBERS[:1], {}),
    "more_than": Test("is more than", _NUMBERS[1:], _NOT),
    "at_most": Test("is at most", _NUMBERS[1:], {}),
    "less_than": Test("is less than", _NUMBERS[:1], _NOT),
    "within": Test("is in the range", _NUMBERS, {}),
    "outside": Test("is outside the range", _NUMBERS, _NOT),
    "version_at_least": Test("is a version from", _VERSIONS[:1], {}),
    "version_below": Test("is a version before", _VERSIONS[1:], {}),
    "version_within": Test("is a version in the range", _VERSIONS, {}),
    "version_outside": Test("is a version outside the range", _VERSIONS, _NOT),
    "true": Test("is true", (), {"is_true": True}),
    "false": Test("is false", (), {"is_true": False}),
    "present": Test("is sent", (), {"present": True}),
    "absent": Test("is not sent", (), {"present": False}),
    "crawler": Test("is a crawler's", (), {"crawler": True}),
    "not_crawler": Test("is not a crawler's", (), {"crawler": False}),
}

# An item is in double quotes, with any quote in it doubled, or else runs to the next comma.
_ITEM = re.compile(r'\s*(?:"((?:[^"]|"")*)"\s*(?:,|$)|([^,]+))')


class Row(NamedTuple):
    attribute: str = ""
    test: str = "one_of"
    value: str = ""

    @classmethod
    def of(cls, condition: Condition) -> "Row":
        stated = _without_needless_negation(condition.to_dict())
        del stated["attribute"]
        for name, test in TESTS.items():
            rest = {key: value for key, value in stated.items() if key not in test.fields}
            if rest == test.fixed and stated.keys() >= set(test.fields):
                value = " to ".join(_show(field, stated[field]) for field in test.fields)
                return cls(condition.attribute, name, value)
        raise AssertionError(f"no test states {stated}")

    def condition(self) -> Condition:
        if not self.attribute:
            raise InvalidInput("name the attribute, such as country")
        if not (test := TESTS.get(self.test)):
            raise InvalidInput("choose a comparison")
        texts = re.split(r"\sto\s", self.value) if len(test.fields) == 2 else [self.value]
        if len(test.fields) == 2 and len(texts) != 2:
            raise InvalidInput("write the range with “to”, such as 18 to 65")
        if test.fields and not self.value:
            raise InvalidInput("give a value, or empty the attribute to remove this condition")
        if self.value and not test.fields:
            raise InvalidInput(f"“{test.words}” takes no value, so leave that empty")
        typed = {name: _read(name, text) for name, text in zip(test.fields, texts, strict=False)}
        if test.fields == _NUMBERS and typed["at_least"] > typed["at_most"]:
            raise InvalidInput("give the range's lower end first")
        return Condition.parse({"attribute": self.attribute} | test.fixed | typed)


def _without_needless_negation(stated: dict[str, Any]) -> dict[str, Any]:
    """The same condition, stated plainly where its negation is a test of its own."""
    if not stated.get("negate"):
        return stated
    attribute, given = {"attribute": stated["attribute"]}, stated.keys() - {"attribute", "negate"}
    if len(given) == 1 and (name := given.pop()) in _SWITCHES + _VERSIONS:
        if name in _SWITCHES:
            return attribute | {name: not stated[name]}
        return attribute | {_VERSIONS[name == _VERSIONS[0]]: stated[name]}
    return stated


def _show(field: str, value: Any) -> str:
    if field in _LISTS:
        return ", ".join(map(_quoted, value))
    # Every digit is kept, since the row is read back when the form is saved.
    return repr(value).removesuffix(".0") if field in _NUMBERS else str(value)


def _quoted(item: str) -> str:
    is_plain = item and item == item.strip() and not re.search('[,"]', item)
    return item if is_plain else '"{}"'.format(item.replace('"', '""'))


def _read(field: str, text: str) -> Any:
    if field in _LISTS:
        return [
            match[2].strip() if match[1] is None else match[1].replace('""', '"')
            for match in _ITEM.finditer(text)
            if match[1] is not None or match[2].strip()
        ]
    return units.read_number(text) if field in _NUMBERS else text.strip()
