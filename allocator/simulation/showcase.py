"""The made-up site of `allocator demo`: a search, a search for a lift, and an A/B test."""

import random
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from allocator.engine.settings import Program
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth, from_prior

VISITORS_PER_SECOND = 50

_HEADLINES = (
    ("Why", "How", "The Day", "The Odd Reason", "What Happened When", "Nobody Noticed When"),
    (
        *("a Lighthouse Keeper", "Two Retired Teachers", "One Small Town", "a Stubborn Goat"),
        *("the Night Shift", "a Class of Nine-Year-Olds", "the Last Clockmaker", "a Bus Driver"),
    ),
    (
        *("Saved the Library", "Beat the Forecast", "Mapped the Sea Floor", "Gave Up Email"),
        *("Planted a Forest", "Won the Bake-Off", "Fixed the Old Bridge", "Found a New Comet"),
    ),
)
_BUTTONS = (
    ("Start", "Try", "Claim", "Unlock", "Get", "Open"),
    ("your free trial", "a month on us", "the full edition", "the morning briefing", "your pass"),
    ("now", "today", "in one click", "with no card", "in 30 seconds"),
)


class Exhibit(NamedTuple):
    program: Program
    truths: Iterator[Truth]
    traffic: Traffic
    discoveries: int
    """How many to wait for."""


def exhibits(seed: int) -> list[Exhibit]:
    pace = {"candidate_cost": 100, "max_running": 8}
    headlines = _program(
        "demo-headlines",
        "headlines that over 10% of readers click",
        "Today's News",
        search={"prior": {"rate": {"typical": 0.08, "spread": 0.025}}, "target": {"above": 0.1}}
        | pace,
    )
    buttons = _program(
        "demo-signup",
        "buttons that lift sign-ups by 5%, while the baseline swings threefold",
        "Sign up",
        search={"prior": {"lift": {"spread": 0.25}}, "target": {"lift": 0.05}, "baseline": 0.2}
        | pace,
    )
    variants = {"buy-now": Truth("Buy now", 0.14, 0.1), "next": Truth("Next", 0.1, 0.1)}
    checkout = _program(
        "demo-checkout",
        "an A/B test of two checkout buttons, one of them truly better",
        "Continue",
        ab_test={
            "variants": [
                {"candidate_id": candidate_id, "payload": {"title": truth.label}}
                for candidate_id, truth in variants.items()
            ]
        },
    )
    weekly = VISITORS_PER_SECOND * 7 * 86_400
    steady = Traffic(weekly, in_flight=1000)
    swinging = Traffic(weekly, in_flight=1000, drift=3, drift_period_ms=300_000)
    return [
        Exhibit(headlines, _named(headlines, _HEADLINES, 0.08, seed), steady, 6),
        Exhibit(buttons, _named(buttons, _BUTTONS, 0.2, seed), swinging, 4),
        Exhibit(checkout, iter(variants.values()), steady, 1),
    ]


def _program(program_id: str, description: str, default: str, **kind: Any) -> Program:
    return Program.parse(
        {
            "program_id": program_id,
            "description": f"Synthetic traffic: {description}",
            "default_payload": {"title": default},
        }
        | kind
    )


def _named(
    program: Program, phrases: Sequence[Sequence[str]], default_rate: float, seed: int
) -> Iterator[Truth]:
    """The words have no bearing on the truth."""
    assert program.search
    labels = [" ".join(words) for words in product(*phrases)]
    random.Random(seed).shuffle(labels)
    for number, truth in enumerate(from_prior(program.search, seed)):
        yield Truth(labels[number % len(labels)], truth.mean, default_rate)
