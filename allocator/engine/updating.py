"""Changing a program's settings by an update mask, and what may not change."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from allocator.engine.kinds import kind_of
from allocator.engine.settings import KIND_SETTINGS, Program
from allocator.engine.state import State
from allocator.errors import FailedPrecondition, InvalidInput

_ABSENT = object()


def updated(state: State, given: Mapping[str, Any], paths: Sequence[str]) -> Program:
    """The settings with `given`'s values at `paths`; with no paths, at whatever `given` sets."""
    current = state.settings
    merged = dict(given) if "*" in paths else current.to_dict()
    for path in () if "*" in paths else paths or _flatten(given):
        if path.startswith("default_payload."):
            raise InvalidInput("default_payload is replaced whole", field="update_mask")
        _copy(given, merged, path.split("."), current.kind.rivals)
    if others := (merged.keys() & KIND_SETTINGS.keys()) - {current.kind.field}:
        other = min(others)
        raise FailedPrecondition(
            f"{current.kind.with_article()} cannot become {KIND_SETTINGS[other].with_article()}; "
            "create another program"
        )
    settings = Program.parse(merged | {"program_id": current.program_id})
    kind_of(current).check_update(state, settings)
    return settings


def changed_fields(old: Program, new: Program) -> list[str]:
    before, after = _flatten(old.to_dict()), _flatten(new.to_dict())
    # In Python 1 == True, but as payloads they differ.
    before["default_payload"] = old.default_payload_text
    after["default_payload"] = new.default_payload_text
    return [path for path in before | after if before.get(path) != after.get(path)]


def _flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Values by path, one level down into the kind's own settings."""
    flat = {name: value for name, value in settings.items() if name not in KIND_SETTINGS}
    for kind in settings.keys() & KIND_SETTINGS.keys():
        flat |= {f"{kind}.{name}": value for name, value in settings[kind].items()}
    return flat


def _copy(
    source: Mapping[str, Any],
    target: dict[str, Any],
    names: list[str],
    one_of: Mapping[str, Collection[str]],
) -> None:
    value: Any = source
    for name in names:
        value = value.get(name, _ABSENT) if isinstance(value, Mapping) else _ABSENT
    if value is _ABSENT:
        for name in names[:-1]:
            target = target.get(name, {})
        target.pop(names[-1], None)
        return
    for depth, name in enumerate(names):
        rivals = one_of.get(".".join(names[:depth]), ())
        for rival in set(rivals) - {name} if name in rivals else ():
            target.pop(rival, None)
        if depth == len(names) - 1:
            target[name] = value
        else:
            target = target.setdefault(name, {})
