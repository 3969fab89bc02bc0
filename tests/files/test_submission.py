import io

import openpyxl
import pytest

from allocator.errors import InvalidInput
from allocator.files import candidate_from_fields, candidates_from_lines
from allocator.files.submission import read_submission

TITLE = {"title": "Today"}
IDEAS = ["Save time", "Read less, know more", "Don't wait"]


def payloads(data, name, default=None, notes=None):
    data = data if isinstance(data, bytes) else data.encode()
    found = read_submission(data, name, default, [] if notes is None else notes)
    return [each["payload"] for each in found]


def workbook(rows, **formats):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for address, form in formats.items():
        book.active[address].number_format = form
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        *("{}", "{n}. {}", "{n}) {}", "({n}) {}", "{n} - {}", "Option {n}: {}", "- {}", "•\t{}"),
        *('"{}"', '{n}. "{}",', "* \u201c{}\u201d", "'{}'", "{n}. **{}**", '{n}. **"{}"**'),
    ],
)
def test_a_pasted_list_loses_its_marks_and_fills_the_defaults_field(form):
    pasted = "\n".join(form.format(idea, n=n) for n, idea in enumerate(IDEAS, 1))
    found = candidates_from_lines(pasted, default=TITLE)
    assert [each["payload"] for each in found] == [{"title": idea} for idea in IDEAS]


def test_what_only_looks_like_a_mark_stays():
    lines = ["10 ways to save", "3.5 million agree", "1. FC Köln wins", "-20% today", "#1 tip"]
    lines += ["\u201cYes\u201d or \u201cno\u201d", "2026: a good year", "A. Lincoln said so"]
    assert [each["payload"] for each in candidates_from_lines("\n".join(lines))] == lines


def test_a_lists_heading_is_skipped_and_its_stray_line_is_named():
    notes = []
    found = candidates_from_lines("Here are some:\n\n1. One\n2. Two\n---\nEnjoy", notes)
    assert [each["payload"] for each in found] == ["One", "Two", "Enjoy"]
    assert "skipped line 1" in notes[1]
    assert "kept line 6" in notes[2]


def test_text_fills_only_a_lone_text_field_and_can_be_kept_out_of_it():
    def payload(text, default):
        return candidate_from_fields({"payload": text}, default)["payload"]

    assert payload("2026", {"title": "Hi", "size": 2}) == {"title": "2026", "size": 2}
    assert payload("Hello", {"title": "Hi", "button": "Go"}) == "Hello"
    assert payload('"Hello"', TITLE) == "Hello"


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("ideas.txt", "\n".join(IDEAS)),
        ("ideas.txt", "\r\n".join(IDEAS).encode("utf-16")),
        ("ideas.csv", "\n".join(IDEAS)),
        ("ideas.csv", 'Save time\n"Read less, know more"\nDon\'t wait\n'),
        ("ideas.csv", "\n".join(["Headline", *IDEAS])),
        ("ideas.txt", "\n".join(["payload", *IDEAS])),
        ("ideas.tsv", "\n".join(["ID\tTitle", *(f"{i}\t{each}" for i, each in enumerate(IDEAS))])),
        ("ideas.json", '[\n"Save time",\n"Read less, know more",\n"Don\'t wait"\n]'),
        ("ideas.xlsx", workbook([[idea] for idea in IDEAS])),
        ("ideas.xlsx", workbook([["Title"], *([idea] for idea in IDEAS)])),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_a_list_reads_alike_with_or_without_a_header(name, data):
    assert payloads(data, name, TITLE) == [{"title": idea} for idea in IDEAS]


def test_a_text_file_is_a_list_even_if_every_line_has_a_comma():
    assert payloads("Wait, what\nYes, you\n", "ideas.txt") == ["Wait, what", "Yes, you"]
    assert payloads("colour\nred\n", "ideas.csv") == [{"colour": "red"}]


def test_columns_take_the_defaults_spelling_and_types():
    default = {"description": "Old", "maxItems": 3, "bold": False}
    assert payloads("id,Description,Max items,bold\na,New,5,yes\n", "f.csv", default) == [
        {"description": "New", "maxItems": 5, "bold": True}
    ]


def test_a_workbooks_faulty_cells_are_refused_together():
    data = workbook([["id", "title"], ["a", "Fine"], ["b", '="Save "&A1'], ["c", "#N/A"]])
    with pytest.raises(InvalidInput, match=r"B3 holds the formula .* no saved value.*B4 .* #N/A"):
        payloads(data, "f.xlsx")


@pytest.mark.parametrize("text", ["id,title\na,Fine\nb,#REF!\n", "title\nFine\n#N/A\n", "Hi\n#N/A"])
def test_a_spreadsheets_error_is_refused_as_text_too(text):
    with pytest.raises(InvalidInput, match="a spreadsheet's error"):
        payloads(text, "f.csv")


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (0.2, "0%", "20%"),
        (0.125, "0.0%", "12.5%"),
        (1234.5, '"$"#,##0.00', "$1,234.50"),
        (9.9, "0.00\\ [$€-407]", "9.90 €"),
        (2.5, "0", "3"),
        (0.5, "# ?/?", "0.5"),
        ("Two_x000D_\nlines", "General", "Two\nlines"),
    ],
)
def test_a_cell_is_queued_as_it_is_shown_or_with_a_note(value, form, text):
    notes = []
    data = workbook([["id", "offer"], ["a", value]], B2=form)
    assert payloads(data, "f.xlsx", notes=notes) == [{"offer": text}]
    assert any("without its format" in note for note in notes) == ("?" in form)
