import csv

import pytest

from allocator.errors import InvalidInput
from allocator.files import (
    candidates_from_lines,
    csv_line,
    parse_table,
    read_candidates,
    read_outcomes,
    read_results,
)

RESULTS = "name,hits,tries,mean\na,1,4,-2.5\nb,0,0,\nc,30,100,7.25\n"


def table(text):
    return parse_table(text.encode(), "f.csv")


def test_results_drop_rows_without_trials_and_say_so():
    source = table(RESULTS)
    results = read_results(source, successes="hits", trials="tries", label="name")
    assert results.rates.tolist() == [0.25, 0.3]
    assert (results.labels, results.indices.tolist()) == (["a", "c"], [0, 2])
    assert "dropped 1 of 3 rows" in source.notes[0]


def test_results_filter_exact_means_by_trials():
    results = read_results(table(RESULTS), rate="mean", trials="tries", min_trials=100)
    assert (results.rates.tolist(), results.labels, results.successes) == ([7.25], ["row 4"], None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"successes": "tries", "trials": "hits"}, "rows 2, 4, .* 4 successes exceed 1 trials"),
        ({"rate": "mean"}, "row 3, column 'mean': the number is missing"),
        ({"rate": "mean", "min_trials": 5}, "--min-trials needs --trials"),
        ({"rate": "mean", "trials": "tries", "min_trials": 101}, "no row"),
        ({"rate": "mean", "successes": "hits"}, "not both"),
        ({"successes": "name"}, "not a number|name the columns"),
    ],
)
def test_faulty_results(columns, message):
    with pytest.raises(InvalidInput, match=message):
        read_results(table(RESULTS), **columns)


@pytest.mark.parametrize(
    ("cells", "numeric", "rates", "note"),
    [
        ("0.5\n2.5", False, [0.005, 0.025], "read as percentages"),
        ("0.5%\n250%", False, [0.005, 2.5], ""),
        ("0.5\n2.5", True, [0.5, 2.5], ""),
    ],
)
def test_a_percent_sign_in_the_header(cells, numeric, rates, note):
    source = table(f"CTR (%)\n{cells}\n")
    assert read_results(source, rate="ctr (%)", numeric=numeric).rates.tolist() == rates
    assert [note in each for each in source.notes] == [True] * bool(note)


def test_json_in_a_string_may_have_spaces_around_it():
    assert read_candidates(table('{"payload": " {\\"a\\": 1} "}'))[0]["payload"] == {"a": 1}


def test_the_columns_that_form_a_payload_are_named():
    source = table("id,title,priorty\na,Hi,2\n")
    read_candidates(source)
    assert source.notes[0].endswith("an object of 'title', 'priorty'")


@pytest.mark.parametrize("title", ["valeu", "Values", "Value (EUR)", "outcome"])
def test_a_misnamed_value_column_does_not_turn_into_ones(title):
    with pytest.raises(InvalidInput, match="name it with --value"):
        read_outcomes(table(f"visitor_id,{title}\na,12.5\n"))


def test_a_list_without_a_header_is_refused():
    with pytest.raises(InvalidInput, match=r"'Cats sleep all day'.* add a first row"):
        read_candidates(table("Cats sleep all day\nDogs do not\n"))


def test_a_priority_is_whole():
    candidates = read_candidates(table("payload;priority\na;2\nb;1.500\n"))
    assert [each["priority"] for each in candidates] == [2, 1500]


def test_other_columns_form_the_payload():
    assert read_candidates(table("ID,title,size,Priority,owner\n007,Hi,08,2,\n")) == [
        {"candidate_id": "007", "payload": {"title": "Hi", "size": "08"}, "priority": 2}
    ]


@pytest.mark.parametrize(
    ("line", "payload"),
    [
        ('{"title": "Hi", "alt": null}', {"title": "Hi", "alt": None}),
        ("[1, 2]", [1, 2]),
        ("42", 42),
        *((text, text) for text in ("007", "1.50", "null", "NaN", "[Video] Hi", "{name}, hi")),
    ],
)
def test_a_payload_is_json_or_text_and_gives_the_id(line, payload):
    (pasted,) = candidates_from_lines(f"\r\n {line}\r\n{line}")
    assert pasted["payload"] == payload
    assert read_candidates(table("payload\n" + csv_line([line]))) == [pasted]


def test_json_files_keep_their_types():
    records = '{"id": 1, "payload": "42"}\n{"id": 2, "payload": "{\\"a\\": 1}"}'
    assert [each["payload"] for each in read_candidates(table(records))] == ["42", {"a": 1}]
    assert read_candidates(table('{"size": 3, "tags": ["a"]}'))[0]["payload"] == {
        "size": 3,
        "tags": ["a"],
    }


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,other,", "an earlier candidate has the id 'a'"),
        (",x,", "the id is empty"),
        ("b,,", "the payload is missing"),
        ("b,{'title': 1},", "straight double quotes"),
        ("b," + "x" * 20_000 + ",", "the limit is 16,384"),
        ('b,{"title":\u00a01},', "no-break space"),
        ("b,x,1.5", "priority should be a valid integer"),
        ("1.23457E+11,x,", "a spreadsheet has rounded this id"),
    ],
    ids=lambda text: text[:20],
)
def test_one_faulty_candidate_refuses_the_file(row, message):
    with pytest.raises(InvalidInput, match=f"row 3.*{message}"):
        read_candidates(table(f"candidate_id,payload,priority\na,x,\n{row}\n"))


def test_pasted_lines_are_numbered_as_pasted():
    with pytest.raises(InvalidInput, match="line 3: the JSON ends too soon"):
        candidates_from_lines('one\n\n{"title": "two"')


def test_outcomes():
    text = "Visitor ID,assignment_id,value,goal\n007,NULL,yes,signup\n8,a1,2.5,\\N\n"
    assert read_outcomes(table(text)) == [
        {"visitor_id": "007", "value": 1, "goal_id": "signup"},
        {"assignment_id": "a1", "value": 2.5},
    ]
    assert read_outcomes(table("visitor_id\n0\n")) == [{"visitor_id": "0", "value": 1}]
    renamed = read_outcomes(table("user,paid\nu,0\n"), visitor_id="user", value="paid")
    assert renamed == [{"visitor_id": "u", "value": 0}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("visitor_id,converted\na,TRUE\nb,FALSE\n", "row 3, column 'converted': .* outcome of 0"),
        ("visitor_id,value\na,1e16\n", "row 2, column 'value': 1e.16 is not from"),
        ("visitor_id,assignment_id,value\n,,1\n", "row 2: it has neither"),
        ("visitor,value\na,1\n", "did you mean 'visitor'"),
    ],
)
def test_faulty_outcomes(text, message):
    with pytest.raises(InvalidInput, match=message):
        read_outcomes(table(text))


def test_exported_text_is_never_a_formula():
    line = csv_line(["=1+1", " @x", "-y", "\tz", -2, 'a,"b"', None])
    assert next(csv.reader([line])) == ["'=1+1", "' @x", "'-y", "'\tz", "-2", 'a,"b"', ""]


def test_a_payload_with_its_keys_in_another_order_is_merged_by_name():
    lines = ['{"a": 1, "b": 2}', '{"a": 2}', '{"b": 2, "a": 1}']
    source, notes = table("payload\n" + "".join(csv_line([line]) for line in lines)), []
    assert len(read_candidates(source)) == len(candidates_from_lines("\n".join(lines), notes)) == 2
    assert "merged row 4 with row 2" in source.notes[0]
    assert "merged line 3 with line 1" in notes[0]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("text", ["a;=3+3;b", "a\t=3", "a| @x", 'a;"=3"', "a\n-3+x", "a,=3"])
def test_exported_text_stays_text_whatever_the_spreadsheet_splits_on(text, delimiter):
    rows = csv.reader(csv_line([1, text, 2]).splitlines(keepends=True), delimiter=delimiter)
    assert not [cell for row in rows for cell in row if cell.strip(' "').startswith(tuple("=+-@"))]
