"""What an admin says of a webhook. The types mirror `webhook_service.proto`."""

from enum import StrEnum, auto
from typing import Annotated

import httpx
from pydantic import AfterValidator, field_validator

from allocator.engine.settings import check_name
from allocator.engine.validation import Settings, Text


class WebhookFormat(StrEnum):
    JSON = auto()
    TEXT = auto()


class NoticeKind(StrEnum):
    DISCOVERY = auto()
    PROMOTION = auto()
    TEST_ENDED = auto()
    WARNING = auto()
    QUEUE_LOW = auto()


class Webhook(Settings):
    """The field names are a stored format."""

    webhook_id: Annotated[str, AfterValidator(check_name)]
    url: Text
    format: WebhookFormat = WebhookFormat.JSON
    kinds: tuple[NoticeKind, ...] = ()
    """Empty means every kind."""

    def wants(self, kind: str) -> bool:
        return not self.kinds or kind in self.kinds

    @property
    def host(self) -> str:
        """The part of the URL that may be logged. A chat tool's path is a secret."""
        return httpx.URL(self.url).raw_host.decode()

    @field_validator("url")
    @classmethod
    def _check_url(cls, text: str) -> str:
        try:
            url = httpx.URL(text.strip())
        except (httpx.InvalidURL, UnicodeError) as error:
            raise ValueError(f"is not a valid URL: {error}") from None
        if url.scheme not in ("http", "https") or not url.raw_host:
            raise ValueError("must start with https:// or http://, and name a host")
        if url.port is not None and not 0 < url.port < 2**16:
            raise ValueError("must have a port from 1 to 65535")
        if url.userinfo:
            raise ValueError("must not hold a user or password; check the signature instead")
        return text.strip()

    @field_validator("kinds")
    @classmethod
    def _in_order(cls, kinds: tuple[NoticeKind, ...]) -> tuple[NoticeKind, ...]:
        return tuple(kind for kind in NoticeKind if kind in kinds)
