"""The made-up site of `allocator demo`: two searches, an A/B test and an autopilot.

The first search is the paper's. The second, for a lift, runs on an ordinary site, where 4% of
20,000 daily visitors convert. So that it runs quickly, the site has a fifth of those visitors at
five times the rate, which leaves it as many conversions a day.
"""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import islice, product
from statistics import NormalDist
from typing import Any, NamedTuple

from allocator import units
from allocator.engine.search.settings import Search
from allocator.engine.settings import Program
from allocator.simulation.traffic import Traffic
from allocator.simulation.truths import Truth, from_prior
from allocator.stats.ab.fixed_horizon import design_fixed_horizon

VISITORS_PER_SECOND = 50
DAILY_VISITORS = 4000
BASELINE = 0.2

_WEEKS = 3
_TARGET = 0.05
_SPREAD = 0.15
_WEEKLY_IDEAS = 280
_MEDIAN_DELAY_MINUTES = 3
_SLOW_DELAY_MINUTES = 240
# Tests that are sized for the target are the textbook's. Smaller ones are cheaper, and err more.
_DETECTED_LIFTS = (_TARGET, _SPREAD, 2 * _SPREAD)
_ONE_SIDED_ALPHA = 0.05
# No seed should come near this, but an A/B test may end without a winner.
_MOST_VISITORS = 100_000
_BOLD_SPREAD = 0.3
_WEEKLY_BANNERS = 16
_AUTOPILOT_VISITORS = 6 * DAILY_VISITORS

SETTING = (
    f"An ordinary site: the baseline drifts threefold, only conversions are reported, and they "
    f"may take a day. Its {_WEEKLY_IDEAS} ideas a week have lifts of 0% ± {_SPREAD:.0%}. The "
    f"program states nothing but its target. To run quickly, the site is scaled from "
    f"{5 * DAILY_VISITORS:,} visitors a day at {BASELINE / 5:.0%} to {DAILY_VISITORS:,} at "
    f"{BASELINE:.0%}, so at full size every method needs five or six times these visitors."
)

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
    ("Start", "Try", "Claim", "Unlock", "Get", "Open", "Take", "Enjoy", "Activate", "Pick up"),
    (
        *("your free trial", "a month on us", "the full edition", "the morning briefing"),
        *("your pass", "the weekend paper", "every story", "the archive", "your first issue"),
    ),
    (
        *("now", "today", "in one click", "with no card", "in 30 seconds", "for free"),
        *("on any device", "without ads", "right here", "in two steps"),
    ),
)
_BANNERS = (
    ("Fresh", "Local", "Honest", "Daily", "Better", "Calmer"),
    ("news", "stories", "reporting", "answers", "reading"),
    ("for your commute", "in five minutes", "from your town", "before breakfast"),
)


class Exhibit(NamedTuple):
    program: Program
    truths: Iterator[Truth]
    traffic: Traffic
    wave: int
    """The visitors to send in one call."""
    discoveries: float = math.inf
    visitors: int = _MOST_VISITORS
    """It is shown until it has this many visitors, or that many discoveries."""
    compared: bool = False
    """Whether it is set beside classic A/B tests of its ideas."""


class Yield(NamedTuple):
    """What a way of testing got from some ideas. For classic tests, these are expected values."""

    method: str
    visitors: int
    true_winners: float
    false_winners: float
    """Ideas that were declared winners, but fall short of the target."""

    @property
    def visitors_per_winner(self) -> float | None:
        return self.visitors / self.true_winners if self.true_winners else None


def exhibits(seed: int) -> list[Exhibit]:
    headlines = _program(
        "demo-headlines",
        "the paper's search, for headlines that over 10% of readers click",
        "Today's News",
        search={
            "prior": {"rate": {"typical": 0.08, "spread": 0.025}},
            "target": {"above": 0.1},
            "candidate_cost": 100,
            "max_running": 8,
        },
    )
    buttons = _program(
        "demo-signup",
        f"buttons that lift sign-ups by {_TARGET:.0%}, on an ordinary site",
        "Sign up",
        outcome_window="24h",
        search={"target": {"lift": _TARGET}},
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
    prompt = Traffic(VISITORS_PER_SECOND * 7 * 86_400)
    ordinary = Traffic(
        7 * DAILY_VISITORS,
        _WEEKLY_IDEAS,
        in_flight=round(_MEDIAN_DELAY_MINUTES * DAILY_VISITORS / 1440),
        delay_spread=_SLOW_DELAY_MINUTES / _MEDIAN_DELAY_MINUTES,
        conversions_only=True,
        drift=3,
    )
    assert headlines.search
    stories = _named(headlines.search, _HEADLINES, 0.08, seed)
    # It runs for a fixed time, since stopping at a discovery would flatter it.
    visitors = _WEEKS * 7 * DAILY_VISITORS
    return [
        Exhibit(headlines, stories, prompt, 100, discoveries=6),
        Exhibit(buttons, ideas(seed), ordinary, 160, visitors=visitors, compared=True),
        Exhibit(checkout, iter(variants.values()), prompt, 100, discoveries=1),
    ]


def autopilot_exhibit(seed: int) -> Exhibit:
    """It is short, so its ideas are bolder and its holdout larger than a real site's."""
    program = _program(
        "demo-banner",
        f"an autopilot for banners whose lifts are 0% ± {units.share(_BOLD_SPREAD)}",
        "Welcome",
        outcome_window="1h",
        autopilot={"holdout_share": 0.2},
    )
    traffic = Traffic(7 * DAILY_VISITORS, _WEEKLY_BANNERS, conversions_only=True, drift=1.5)
    banners = _lifts(_BOLD_SPREAD, _BANNERS, seed)
    return Exhibit(program, banners, traffic, 500, visitors=_AUTOPILOT_VISITORS)


def ideas(seed: int) -> Iterator[Truth]:
    """The ordinary site's ideas, in the order of their submission."""
    return _lifts(_SPREAD, _BUTTONS, seed)


def _lifts(spread: float, phrases: Sequence[Sequence[str]], seed: int) -> Iterator[Truth]:
    world = {"prior": {"lift": {"spread": spread}}, "target": {"lift": _TARGET}}
    return _named(Search.parse(world | {"baseline": BASELINE}), phrases, BASELINE, seed)


def classic_tests(seed: int, count: int) -> list[Yield]:
    """What a z-test of each of the first `count` ideas against its own control would yield.

    The tests are one-sided at 5%, with 80% power. They are told the baseline, and lose no visitor
    to drift or to the wait for conversions.
    """
    tested, normal, found = list(islice(ideas(seed), count)), NormalDist(), []
    critical = normal.inv_cdf(1 - _ONE_SIDED_ALPHA)
    for lift in _DETECTED_LIFTS:
        size = design_fixed_horizon(BASELINE, lift, alpha=2 * _ONE_SIDED_ALPHA).visitors_per_arm
        declared = {True: 0.0, False: 0.0}
        for _, rate, control in tested:
            error = math.sqrt((rate * (1 - rate) + control * (1 - control)) / size)
            chance = normal.cdf((rate - control) / error - critical)
            declared[rate >= (1 + _TARGET) * control] += chance
        method = f"A/B tests sized for +{lift:.0%}"
        found.append(Yield(method, 2 * size * count, declared[True], declared[False]))
    return found


def _program(program_id: str, description: str, default: str, **settings: Any) -> Program:
    return Program.parse(
        {
            "program_id": program_id,
            "description": f"Synthetic traffic: {description}",
            "default_payload": {"title": default},
        }
        | settings
    )


def _named(
    search: Search, phrases: Sequence[Sequence[str]], default_rate: float, seed: int
) -> Iterator[Truth]:
    """The words have no bearing on the truth."""
    labels = [" ".join(words) for words in product(*phrases)]
    random.Random(seed).shuffle(labels)
    for number, truth in enumerate(from_prior(search, seed)):
        yield Truth(labels[number % len(labels)], truth.mean, default_rate)
