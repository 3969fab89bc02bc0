"""The settings that the dashboard edits in fields of their own. Others are in the program file."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple

from allocator import units
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.errors import InvalidInput
from allocator.files import candidate_from_fields
from allocator.web.forms import Form


class Format(NamedTuple):
    """How a value is put in its field, and read back."""

    show: Callable[[Any], str]
    read: Callable[[Form, str], Any]
    control: str = "line"


def read_payload(form: Form, name: str, default: Any = None) -> Any:
    """The field's text or JSON. Text takes the shape of the `default` payload, if it can."""
    try:
        return candidate_from_fields({"payload": form[name]}, default)["payload"]
    except InvalidInput as error:
        raise InvalidInput(str(error), field=name) from None


def _show_payload(payload: Any) -> str:
    """Text needs no quotes, unless it would then be read as something else."""
    if isinstance(payload, str):
        with suppress(InvalidInput):
            if read_payload(Form({"text": payload}), "text") == payload:
                return payload
    return json.dumps(payload, ensure_ascii=False)


_TEXT = Format(str, Form.__getitem__)
_PROSE = Format(str, Form.__getitem__, "box")
_NUMBER = Format(partial(units.estimate, exact=True), Form.number)
_PERCENT = Format(partial(units.rate, exact=True), Form.fraction)
_DURATION = Format(units.duration, Form.duration)
_SWITCH = Format(lambda on: "yes" * on, lambda form, name: True, "checkbox")


class Setting(NamedTuple):
    path: str
    """Its path in an update mask, which is also the name of its field."""
    title: str
    hint: str
    format: Format

    def text(self, program: Program) -> str:
        value = reduce(getattr, self.path.split("."), program)
        return "" if value is None else self.format.show(value)

    def value(self, form: Form) -> Any:
        """What was typed. An empty field gives None, which stands for the default."""
        return self.format.read(form, self.path) if form[self.path] else None


def editable_settings(program: Program) -> list[Setting]:
    settings = list(_of_every_program(program))
    if program.search:
        settings += _of_search(program.search)
    if program.autopilot:
        settings += _of_autopilot()
    # Checkboxes look best together.
    return sorted(settings, key=lambda each: each.format.control == "checkbox")


def _of_every_program(program: Program) -> Iterator[Setting]:
    yield Setting("description", "Description", "For your team.", _PROSE)
    yield Setting(
        "default_payload",
        "What is shown by default",
        "Text or JSON. Visitors outside the experiment see it.",
        Format(_show_payload, partial(read_payload, default=program.default_payload), "box"),
    )
    yield Setting("preview_url", "Address of the page", "Previews open it.", _TEXT)
    yield Setting(
        "traffic_share", "Share of visitors who take part", "The others see the default.", _PERCENT
    )
    if not program.ab_test:
        hint = "This is the window, such as 1 day. Anything later is not counted."
        yield Setting("outcome_window", "How long a visitor may take", hint, _DURATION)
    hint = "Use it if those who come back behave differently from new visitors."
    yield Setting("new_visitors_only", "Count each visitor only once, ever", hint, _SWITCH)


def _of_search(search: Search) -> Iterator[Setting]:
    if search.target.lift is not None:
        change = "fall" if search.lower_is_better else "lift"
        yield Setting(
            "search.target.lift", f"Smallest {change} worth finding", "Such as 5%.", _PERCENT
        )
    else:
        side, metric = "below" if search.target.above is None else "above", search.primary_metric
        title = f"A winner has a {metric.quantity} {side}"
        form = _PERCENT if metric.sd_follows_mean else _NUMBER
        yield Setting(f"search.target.{side}", title, "", form)
    if search.primary_metric.accumulates:
        hint = "If empty, only amounts far beyond all earlier ones are cut."
        yield Setting("search.metric.cap", "Most that one visitor counts for", hint, _NUMBER)
    hint = "Known as alpha. Fewer take more visitors."
    yield Setting("search.alpha", "Discoveries that may be false", hint, _PERCENT)
    yield Setting(
        "search.max_running", "Candidates at once", "If empty, it is chosen for you.", _NUMBER
    )


def _of_autopilot() -> Iterator[Setting]:
    yield Setting(
        "autopilot.max_unproven_share",
        "Most traffic for unproven candidates",
        "Less is safer, and learns more slowly.",
        _PERCENT,
    )
    hint = "They see the first default, so that the gain can be measured."
    yield Setting("autopilot.holdout_share", "Visitors held out", hint, _PERCENT)
    hint = "A proven candidate waits until an admin approves it."
    yield Setting("autopilot.require_approval", "Ask before changing the default", hint, _SWITCH)
