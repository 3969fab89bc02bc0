import doctest
from datetime import timedelta

import numpy as np
import pytest

from allocator import units
from allocator.engine.settings import Program
from allocator.errors import InvalidInput


@pytest.mark.parametrize(
    ("show", "value", "text"),
    [
        (units.estimate, 12040.3, "12,000"),
        (units.estimate, 999.6, "1,000"),
        (units.estimate, -0.0, "0"),
        (units.estimate, 0.0000123456, "0.0000123"),
        (units.estimate, 1.234e30, "1.23e+30"),
        (units.count, -0.2, "0"),
        (units.rate, 0, "0%"),
        (units.rate, 1, "100%"),
        (units.rate, 0.099999, "10.0%"),
        (units.lift, np.float64(1), "+100%"),
        (units.lift, -0.0, "0%"),
        (units.lift, -0.0004, "-0.04%"),
        (units.lift, 0.00096, "+0.1%"),
        (units.lift, 0.99996, "+100%"),
        (units.lift, 12.345, "+1,230%"),
        (units.share, 0, "0%"),
        (units.chance, 0, "<0.1%"),
        (units.p_value, 1, "1"),
        (units.days, 0, "0 days"),
        (units.days, 0.97, "1 day"),
    ],
)
def test_each_quantity_at_its_edges(show, value, text):
    assert show(value) == text
    assert {show(None), show(float("nan")), show(float("inf"))} == {units.UNKNOWN}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        *[(each, 86_400) for each in ("1 day", "1d", " 1 Day ", "24 hrs", "1,440 min", "86400s")],
        ("1h30m", 5400),
        ("2 weeks", 1_209_600),
        ("0.250s", 0.25),
        ("1e3s", 1000),
    ],
)
def test_durations_are_read_and_shown(text, seconds):
    length = timedelta(seconds=seconds)
    assert units.read_duration(text) == units.read_duration(units.duration(length)) == length


@pytest.mark.parametrize(
    "text", ["", "day", "5ms", "1 month", "1 day or so", "1e99d", "1,5h", "4%"]
)
def test_other_text_is_not_a_duration(text):
    with pytest.raises(InvalidInput, match="enter a duration such as"):
        units.read_duration(text)


def test_the_examples_run():
    failed, attempted = doctest.testmod(units)
    assert (failed, attempted > 5) == (0, True)


def test_a_bare_number_is_questioned():
    with pytest.raises(units.BareNumber, match="does 10 mean 10% or 1,000%") as doubt:
        units.read_fraction("10", "spread")
    assert (doubt.value.as_percent, doubt.value.as_written, doubt.value.field) == (
        0.1,
        10,
        "spread",
    )
    with pytest.raises(InvalidInput, match="10 minutes, 10 hours or 10 days"):
        units.read_duration("10")


def test_settings_take_percentages_and_durations_but_text_stays_text():
    def program(window, lift, horizon):
        search = {"target": {"lift": lift}, "horizon": horizon}
        text = {"description": "4%", "default_payload": "1,000"}
        return Program.parse({"outcome_window": window, "search": search, **text})

    typed = program("1 day", "2.7%", "5,000")
    assert typed == program("86400s", 0.027, 5000)
    assert (typed.description, typed.default_payload) == ("4%", "1,000")
