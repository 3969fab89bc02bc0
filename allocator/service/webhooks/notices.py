"""A notice, and the two forms in which it is sent."""

import html
import json
import re
import uuid
from dataclasses import dataclass, field
from typing import Any

from allocator.engine.decisions import to_time
from allocator.service.webhooks.settings import WebhookFormat

# A mention such as @channel, or the middle of a Markdown link.
_CHAT_MARKUP = re.compile(r"@(?=\w)|\](?=\()")
_ZERO_WIDTH_SPACE = "\u200b"
# Discord takes the shortest messages, of 2,000 characters.
_CHAT_CHARACTERS = 1900


@dataclass(frozen=True, slots=True)
class Notice:
    """The field names are a stored format."""

    kind: str
    """A `NoticeKind`, or "ping"."""
    time_ms: int
    text: str
    details: dict[str, Any] = field(default_factory=dict)
    notice_id: str = field(default_factory=lambda: f"msg_{uuid.uuid4().hex}")
    """The same in every attempt, so that a receiver can drop repeats."""

    def body(self, program_id: str, form: WebhookFormat) -> str:
        if form is WebhookFormat.TEXT:
            return json.dumps({"text": _for_chat(f"[{program_id}] {self.text}")})
        timestamp = to_time(self.time_ms).isoformat(timespec="milliseconds")
        return json.dumps(
            {
                "type": self.kind,
                "timestamp": timestamp.replace("+00:00", "Z"),
                "data": {"program_id": program_id, "text": self.text} | self.details,
            }
        )


def _for_chat(text: str) -> str:
    """Candidates are users' text, which must not alert a channel or disguise a link."""
    inert = _CHAT_MARKUP.sub(rf"\g<0>{_ZERO_WIDTH_SPACE}", html.escape(text, quote=False))
    return inert if len(inert) <= _CHAT_CHARACTERS else f"{inert[:_CHAT_CHARACTERS]}..."
