"""What people call a candidate: they know it by what it shows, and seldom by its id."""

import json

from pydantic import JsonValue

_LABEL_CHARACTERS = 140
_LABEL_KEYS = ("title", "headline", "text", "label", "name")


def clip(text: str, characters: int) -> str:
    return text if len(text) <= characters else text[: characters - 1] + "\u2026"


def label(payload: JsonValue, fallback: str = "No payload") -> str:
    """What a person would call the candidate that shows this."""
    if isinstance(payload, dict):
        named = [payload[key] for key in _LABEL_KEYS if key in payload]
        texts = named or (list(payload.values()) if len(payload) == 1 else [])
        if texts and isinstance(texts[0], str):
            payload = texts[0]
    if payload is None:
        return fallback
    text = payload if isinstance(payload, str) else json.dumps(payload, ensure_ascii=False)
    return clip(text.strip(), _LABEL_CHARACTERS) or fallback


def quoted(payload: JsonValue, fallback: str = "No payload") -> str:
    """The label, on one line, for use inside a sentence."""
    return f"\u201c{' '.join(label(payload, fallback).split())}\u201d"
