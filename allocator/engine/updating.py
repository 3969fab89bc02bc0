"""Changing a program's settings by an update mask, and what may not change."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from allocator.engine.priors import Prior
from allocator.engine.search.settings import POLICIES
from allocator.engine.settings import Program
from allocator.engine.targets import Target
from allocator.errors import FailedPrecondition, InvalidInput

# Under each of these paths, setting one of the fields clears the others.
_ONE_OF: dict[str, Collection[str]] = {
    "search": POLICIES,
    "search.prior": Prior.model_fields,
    "search.target": Target.model_fields,
}
_ABSENT = object()


def updated(current: Program, given: Mapping[str, Any], paths: Sequence[str]) -> Program:
    """`current` with `given`'s values at `paths`; with no paths, at whatever `given` sets."""
    merged = dict(given) if "*" in paths else current.to_dict()
    for path in () if "*" in paths else paths or _flatten(given):
        if path.startswith("default_payload."):
            raise InvalidInput("default_payload is replaced whole", field="update_mask")
        _copy(given, merged, path.split("."))
    if current.search is None and "search" in merged:
        raise FailedPrecondition("an A/B test cannot become a search; create another program")
    if current.ab_test is None and "ab_test" in merged:
        raise FailedPrecondition("a search cannot become an A/B test; create another program")
    settings = Program.parse(merged | {"program_id": current.program_id})

    if settings.ab_test != current.ab_test:
        raise FailedPrecondition(
            "changing an A/B test would void its error rates; create another program"
        )
    old, new = current.search, settings.search
    if old and new and type(old.observer) is not type(new.observer):
        raise FailedPrecondition(
            "a search cannot change between a binary and a numeric metric, or between a lift and "
            "an absolute target, since its history would not carry over; create another program"
        )
    return settings


def changed_fields(old: Program, new: Program) -> list[str]:
    before, after = _flatten(old.to_dict()), _flatten(new.to_dict())
    # In Python 1 == True, but as payloads they differ.
    before["default_payload"] = old.default_payload_text
    after["default_payload"] = new.default_payload_text
    return [path for path in before | after if before.get(path) != after.get(path)]


def needs_new_thresholds(old: Program, new: Program) -> bool:
    fields = set(changed_fields(old, new)) - {"search.max_running"}
    return any(path.startswith("search.") for path in fields)


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Values by path, one level down into the search."""
    own = {name: value for name, value in settings.items() if name != "search"}
    return own | {f"search.{name}": value for name, value in settings.get("search", {}).items()}


def _copy(source: Mapping[str, Any], target: dict[str, Any], names: list[str]) -> None:
    value: Any = source
    for name in names:
        value = value.get(name, _ABSENT) if isinstance(value, Mapping) else _ABSENT
    if value is _ABSENT:
        for name in names[:-1]:
            target = target.get(name, {})
        target.pop(names[-1], None)
        return
    for depth, name in enumerate(names):
        rivals = _ONE_OF.get(".".join(names[:depth]), ())
        for rival in set(rivals) - {name} if name in rivals else ():
            target.pop(rival, None)
        if depth == len(names) - 1:
            target[name] = value
        else:
            target = target.setdefault(name, {})
