import pytest

from allocator.errors import InvalidInput
from allocator.files import parse_table, read_events

SALES = """customer_id,date,items,value
007,2026-01-02,1,20
007,2026-01-02,1,20
ann,2026-01-03,2,-5.5"""


def events(text, name="purchase", **options):
    return read_events(parse_table(text.encode(), "sales.csv"), name=name, **options)


def ids(text):
    return {each["event_id"] for each in events(text)}


def test_rows_that_repeat_exactly_are_separate_events():
    found = events(SALES)
    assert [(each["visitor_id"], each["value"]) for each in found] == [
        *[("007", 20)] * 2,
        ("ann", -5.5),
    ]
    assert len(ids(SALES)) == 3


@pytest.mark.parametrize(
    "saved",
    [
        "value;date;Customer ID\n-5,50;03.01.2026;ann\n20,00;02.01.2026;007\n20,00;02.01.2026;007",
        "user,date,revenue\n007,1/2/2026,$20\nann,1/3/2026,($5.50)\n007,1/2/2026,$20",
        "index,visitor_id,date,value\n0,007,46024,20\n1,007,46024,20\n2,ann,46025,-5.5",
    ],
)
def test_ids_do_not_depend_on_how_the_file_was_sorted_or_saved(saved):
    assert ids(saved) == ids(SALES)


def test_exports_with_times_may_overlap():
    later = "customer_id,date,items,value\nann,2026-01-03,2,-5.5\n007,2026-01-04,1,20"
    assert len(ids(later) - ids(SALES)) == len(ids(later) & ids(SALES)) == 1


@pytest.mark.parametrize("column", ["timestamp", "order_no"])
def test_a_second_purchase_in_a_later_file_is_told_apart(column):
    first, second = (f"visitor_id,value,{column}\nann,20,{n}" for n in (1767225600, 1767225660))
    assert ids(first).isdisjoint(ids(second))


def test_without_times_only_the_same_file_is_known_again():
    monday, tuesday = "visitor_id,value\nann,20\nbob,5", "visitor_id,value\nann,20\ncy,5"
    assert ids(monday) == ids("visitor_id,value\nbob,5\nann,20")
    assert ids(monday).isdisjoint(ids(tuesday))


def test_an_event_that_never_has_a_value_needs_none():
    text = "event_id,visitor_id,event,value\n1,ann,signup,\n2,ann,purchase,20"
    assert events(text, None) == [
        {"event_id": "1", "visitor_id": "ann", "name": "signup", "value": 0},
        {"event_id": "2", "visitor_id": "ann", "name": "purchase", "value": 20},
    ]


def test_a_missing_value_can_be_skipped():
    text = "visitor_id,value\nann,\nbob,5"
    assert [each["visitor_id"] for each in events(text, missing="skip")] == ["bob"]


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("visitor_id,value\nann,20", None, "give --name"),
        ("visitor_id,event\nann,view", "purchase", "column 'event' of sales.csv says 'view'"),
        ("visitor_id,betrag\nann,20", "purchase", "numbers that could be the values"),
        ("user_id,device_id,value\na,b,1", "purchase", "several that could be it"),
        ("visitor_id,value\nann,\nbob,5", "purchase", "row 2, column 'value': the number is"),
        ("event_id,visitor_id,value\n1,ann,20\n1,ann,5", "purchase", "row 2 has the same id"),
        ("visitor_id,value\nann,1e300", "purchase", "row 2, column 'value': 1e"),
    ],
)
def test_what_would_be_miscounted_is_refused(text, name, cause):
    with pytest.raises(InvalidInput, match=cause):
        events(text, name)
