"""Programs and candidates, as a file or a message states them."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Any, Self, get_args

from pydantic import AfterValidator, Field, field_validator, model_validator
from pydantic.alias_generators import to_snake

from allocator import limits
from allocator.engine.ab.settings import AbTest
from allocator.engine.audience import Audience
from allocator.engine.autopilot.settings import Autopilot
from allocator.engine.kind_settings import KindSettings
from allocator.engine.metrics import Metric
from allocator.engine.payloads import require_schema, shape_warnings
from allocator.engine.previews import check_page
from allocator.engine.search.settings import Search
from allocator.engine.validation import Duration, Flag, Id, Payload, Settings, Text, payload_text

# Program ids go in URLs, metric labels and shell commands as they are.
PROGRAM_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")

_OUTPUT_ONLY = ("state", "create_time", "status")
_IF_SET = Field(exclude_if=lambda text: not text)
_MILLISECOND = timedelta(milliseconds=1)


def check_name(name: str) -> str:
    """A name for a program, a group, a key or a webhook. Anything else raises `ValueError`."""
    if not PROGRAM_ID.fullmatch(name):
        raise ValueError(
            'must be up to 64 letters, digits, "-", "_" and ".", starting with a letter or digit'
        )
    return name


Priority = Annotated[int, Field(ge=-(2**31), lt=2**31)]


class Submission(Settings):
    """A candidate, as its team submits it."""

    candidate_id: Id
    payload: Payload = None
    owner: Text = ""
    description: Text = ""
    priority: Priority = 0


class Program(Settings):
    program_id: str = ""
    description: Text = ""
    outcome_window: Duration = KindSettings.default_window
    default_payload: Payload = None
    payload_schema: Payload = None
    traffic_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    new_visitors_only: Flag = False
    audience: Audience | None = None
    exclusion_group: Annotated[str, _IF_SET] = ""
    preview_url: Annotated[Text, AfterValidator(check_page), _IF_SET] = ""
    search: Search | None = None
    ab_test: AbTest | None = None
    autopilot: Autopilot | None = None

    @model_validator(mode="before")
    @classmethod
    def _ignore_output(cls, data: Any) -> Any:
        """What the service says of a program can be fed back to it."""
        if not isinstance(data, Mapping):
            return data
        return {key: value for key, value in data.items() if to_snake(key) not in _OUTPUT_ONLY}

    @model_validator(mode="before")
    @classmethod
    def _take_kinds_window(cls, data: Any) -> Any:
        """An unset window is the one that suits the program's kind."""
        if not isinstance(data, Mapping):
            return data
        stated = {to_snake(str(key).strip()) for key, value in data.items() if value is not None}
        kinds = [kind for name, kind in KIND_SETTINGS.items() if name in stated]
        if "outcome_window" in stated or not kinds:
            return data
        return {"outcome_window": kinds[0].default_window, **data}

    @field_validator("program_id", "exclusion_group")
    @classmethod
    def _check_name(cls, name: str) -> str:
        """Even the id may be empty: planning and simulating need none."""
        return name and check_name(name)

    @field_validator("outcome_window")
    @classmethod
    def _check_window(cls, window: timedelta) -> timedelta:
        longest = timedelta(seconds=limits.WINDOW_SECONDS)
        if not _MILLISECOND <= window <= longest:
            raise ValueError(f"must be between a millisecond and {longest.days} days")
        return window

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        self.require_one_of(*KIND_SETTINGS)
        return self

    def with_default(self, payload: str) -> "Program":
        """These settings with another default payload, given as JSON text."""
        return Program.parse(self.to_dict() | {"default_payload": json.loads(payload)})

    def as_stored(self, stored: "Program") -> "Program":
        """These settings, to compare with stored ones that a creation may be repeating.

        The first release stored an unset `max_running` as 32.
        """
        if self.search and stored.search and not self.search.max_running:
            running = 32 if stored.search.max_running == 32 else None
            return self.model_copy(
                update={"search": self.search.model_copy(update={"max_running": running})}
            )
        return self

    @model_validator(mode="after")
    def _check_payloads(self) -> Self:
        if self.payload_schema is not None:
            stated = self.default_payload is not None
            require_schema(
                self.payload_schema, [("default_payload", self.default_payload)] * stated
            )
            self.check_payloads(self._variant_payloads)
        return self

    @property
    def _variant_payloads(self) -> list[tuple[str, Any]]:
        variants = self.ab_test.variants if self.ab_test else ()
        return [(variant.candidate_id, variant.payload) for variant in variants]

    def check_payloads(self, payloads: Sequence[tuple[str, Any]]) -> list[str]:
        """Refuse these candidates' payloads by the schema, or else warn of those out of shape."""
        if self.payload_schema is None:
            return shape_warnings(self.default_payload, payloads)
        require_schema(self.payload_schema, ((f"the payload of {i!r}", p) for i, p in payloads))
        return []

    @cached_property
    def variant_warnings(self) -> list[str]:
        """How the variants that these settings hold differ in shape from the default."""
        return self.check_payloads(self._variant_payloads)

    @cached_property
    def window_ms(self) -> int:
        return self.outcome_window // _MILLISECOND

    @cached_property
    def default_payload_text(self) -> str:
        return payload_text(self.default_payload)

    @cached_property
    def kind(self) -> KindSettings:
        """The settings of whichever kind of program this is."""
        return next(value for _, value in self if isinstance(value, KindSettings))

    @cached_property
    def metrics(self) -> tuple[Metric, ...]:
        """What each goal measures, with the primary goal first."""
        return tuple(self.kind.metrics.values())

    @cached_property
    def goals_by_event(self) -> dict[str, list[int]]:
        """For each event that the program listens for, the places of its goals in `metrics`."""
        events = [metric.event for metric in self.metrics]
        return {
            name: [i for i, each in enumerate(events) if each == name] for name in events if name
        }

    @cached_property
    def accumulates(self) -> bool:
        """Whether some outcome can change, so that only the window's end resolves a visitor."""
        return any(metric.accumulates for metric in self.metrics)

    @cached_property
    def goal_indexes(self) -> dict[str, int]:
        """Each goal's place in `metrics`. An outcome that names no goal is for the primary."""
        return {"": 0} | {goal_id: index for index, goal_id in enumerate(self.kind.metrics)}


KIND_SETTINGS: dict[str, type[KindSettings]] = {
    name: option
    for name, field in Program.model_fields.items()
    for option in get_args(field.annotation)
    if isinstance(option, type) and issubclass(option, KindSettings)
}
