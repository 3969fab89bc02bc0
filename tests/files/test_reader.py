import csv
import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from allocator.errors import InvalidInput
from allocator.files import bounds, parse_table, read_table

ROWS = [("007", 12551, 139, 0.011), ("b", 982, 49, 0.05), ("c", 2500, 0, 0.0)]
HEADER = "id,page_views,clicks,rate\n"
BODY = "007,12551,139,0.011\nb,982,49,0.05\nc,2500,0,0\n"
CLEAN = HEADER + BODY
SIX = "id,views,clicks\na,1200,30\nb,3400,41\nc,560,7\nd,7800,150\ne,900,12\nf,2100,55\n"
RECORDS = [dict(zip(HEADER.strip().split(","), row, strict=True)) for row in ROWS]


def table(text, **options):
    return parse_table(text if isinstance(text, bytes) else text.encode(), "f.csv", **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


FORMS = {
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page in a title": ("Résumé\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands": HEADER + '007,"12,551",139,1.1%\nb,982,49,5 %\nc,"2,500",0,0%\n',
    "german": "id;page_views;clicks;rate\n007;12.551;139;1,1%\nb;982;49;5%\nc;2.500;0;0\n",
    "spaced thousands": CLEAN.replace("12551", "12\u202f551").replace("2500", "2'500"),
    "header spelling": " ID , Page Views ,CLICKS,Rate\n" + BODY,
    "titles": "Weekly report,,,\nExported:,2024-05-01,,\n,,,\n" + CLEAN,
    "comments": "# by day, id, page, and so on\n" + CLEAN.replace("b,", "# checked\nb,"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "totals": CLEAN + "Total,16033,188,0.0117\n",
    "totals first": HEADER + "Grand total,16033,188,\n" + BODY,
    "unlabelled totals": CLEAN + ",16033,188,\n",
    "footer": CLEAN + "\nExported from the warehouse\n",
    "row count": CLEAN + "(3 rows)\n",
    "row count from a page": CLEAN + "(3\u00a0rows)\n",
    "a terminal's colours": "\x1b[1;32m" + CLEAN.replace("\n", "\x1b[0m\n", 1),
    "joined files": CLEAN.replace("b,", "\ufeff" + HEADER + "b,"),
    "last delimiters": CLEAN.replace("\n", ",\n"),
    "unnamed remarks": CLEAN.replace("\n", ",\n").replace("0.05,", "0.05,see me"),
    "data frame": "," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "padded quotes": CLEAN.replace("007", ' "007" '),
    "text formula": CLEAN.replace("007", '="007"'),
    "query output": "+--+--+\n" + CLEAN.replace(",", "|").replace("007", "-+-|--\n007") + "+--+\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=2),
    "xlsx": workbook(About=[["Read me"]], Data=[["Report"], [], list(RECORDS[0]), *ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form):
    read = table(FORMS[form])
    columns = (
        read.text("id"),
        read.counts("page_views"),
        read.counts("clicks"),
        read.numbers("rate"),
    )
    assert list(zip(*columns, strict=True)) == ROWS


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["TRUE", "no", "Yes", "f", "Ja", "non"], [1, 0, 1, 0, 1, 0]),
        (["1.200E+03", "5E+00"], [1200, 5]),
        (["2.7%", "-1e-3", "\u22124", "(5)", "3.5-"], [0.027, -0.001, -4, -5, -3.5]),
        (["$1,234.50", "12,34,567", "3 €"], [1234.5, 1234567, 3]),
        (["1.234", "0.5"], [1.234, 0.5]),
        (["1.234", "0,5"], [1234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
    ],
)
def test_spellings_of_numbers(cells, expected):
    read = table("id;x\n" + "".join(f"a;{cell}\n" for cell in cells))
    assert read.numbers("x").tolist() == expected


def test_an_ambiguous_number_is_settled_by_the_option_or_another_column():
    text = "id;x\na;7\nb;1.234\n"
    with pytest.raises(InvalidInput, match=r"row 3, column 'x': '1.234' is 1.234 .* 1234 .*--dec"):
        table(text).numbers("x")
    assert table(text, decimal=".").numbers("x")[1] == 1.234
    assert table(text, decimal=",").numbers("x")[1] == 1234
    assert table("y;x\n0,5;7\n2;1.234\n").numbers("x")[1] == 1234
    assert table("id,x\na,7.125\nb,1.234\n").numbers("x")[1] == 1.234


def test_typed_numbers_have_no_locale():
    assert table('{"x": 1.234}\n{"x": 7}', decimal=",").numbers("x")[0] == 1.234
    read = table(workbook(Data=[["id", "x"], [7, 1.234], [8.0, 7]]))
    assert (read.text("id"), read.numbers("x")[0]) == (["7", "8"], 1.234)


@pytest.mark.parametrize(
    "cell", ["inf", "1e999", "1_0", "#DIV/0!", "20,-", "1,2,3", "nan", "", "n/a"]
)
def test_what_is_no_number_is_refused_by_row(cell):
    with pytest.raises(InvalidInput, match="row 5, column 'x'"):
        table(f'id;x\n"two\nlines";1\n\nb;{cell}\n').numbers("x")


def test_missing_numbers_are_nan_when_allowed():
    values = table("id,x\na,1\nb,\nc,NULL\n").numbers("x", allow_missing=True)
    np.testing.assert_equal(values, [1, np.nan, np.nan])


@pytest.mark.parametrize("cell", ["-1", "2.5", "1e30"])
def test_counts_are_whole(cell):
    with pytest.raises(InvalidInput, match=r"row 2, column 'x': .* is not a count"):
        table(f"id,x\na,{cell}\n").counts("x")


def test_a_code_page_matters_only_for_text():
    headline = "Почему кошки спят весь день"
    data = f"id,clicks\n{headline},3\n".encode("cp1251")
    assert table(data).counts("clicks").tolist() == [3]
    with pytest.raises(InvalidInput, match=r"row 2, column 'id': .*--encoding cp1251"):
        table(data).text("id")
    assert table(data, encoding="cp1251").text("id") == [headline]


def test_a_stray_byte_spoils_only_its_cell():
    read = table("a,b\nçédille à,x".encode() + b"\x92\n")
    assert read.text("a") == ["çédille à"]
    with pytest.raises(InvalidInput, match=r"column 'b': .* byte that is not UTF-8"):
        read.text("b")


@pytest.mark.parametrize(
    "text",
    [
        SIX + "All variants,15960,295\n",
        SIX + "Total,20000,400\n",
        SIX + "Total,15960,295\nAverage,2660,49.17\n",
        SIX + "Average,2660,49\n-----,---,---\nTotal,15960,295\n",
        SIX.replace("a,", ",15960,295\na,"),
        SIX.replace("\nd,", "\nMay Total,5160,78\nd,") + "Subtotal,10800,217\nTotal,15960,295\n",
        "\n".join(map(json.dumps, csv.DictReader(io.StringIO(SIX + "Total,15960,295")))),
    ],
    ids=["any name", "filtered", "two", "ruled", "unnamed first", "pivot table", "json lines"],
)
def test_rows_that_sum_up_others_are_skipped_with_a_note(text):
    read = table(text)
    assert read.text("id") == list("abcdef")
    assert "skipped as a totals row" in read.notes[-1]


def test_padding_is_removed_outside_quotes_only():
    assert table('id,x\na,"""b"" , c"\nd, "e" \n').text("x") == ['"b" , c', "e"]


@pytest.mark.parametrize("tags", ["a;b", "a|b|c", "a\tb"])
def test_a_list_in_every_row_does_not_set_the_delimiter(tags):
    assert table(f"tags,n\n{tags},1\n{tags},2\n{tags},3\n").text("tags") == [tags] * 3


def test_a_pooled_rate_is_a_total():
    assert table("id,rate\na,1%\nb,4%\nTotal,1.7%\n").text("id") == ["a", "b"]


def test_a_totals_row_is_known_by_its_sums():
    assert "row 5: skipped as a totals row" in table(FORMS["totals"]).notes[0]
    assert table(CLEAN + "Total,900,188,0.2\n").text("id")[-1] == "Total"
    assert table("id,value\na,1\nb,1\nTotal,1\n").text("id")[-1] == "Total"
    assert table("id,value\na,1\nb,0\nTotal,0\n").text("id")[-1] == "Total"
    assert "row 5: kept as data" in table(CLEAN + "Total,900,18,0.02\n").notes[0]
    assert len(table(SIX + "Total recall,900,20\nTotal,16860,315\n")) == 7
    assert len(table("id,value\n1,1\n2,1\n3,1\n6,3\n")) == 4
    assert len(table(SIX + "g,15960,294\n")) == 7
    assert len(table("id,payload\na,Sum\nb,Total\n")) == 2
    assert len(table("id,x,y\na,1,2\nb,1,2\nc,1,2\nd,3,6\n")) == 4


def test_rows_that_only_look_like_comments_are_kept():
    assert table("colour,x\n#ff0000,1\n#1 tip,2\n").text("colour") == ["#ff0000", "#1 tip"]


def test_one_column_is_not_split_at_its_commas():
    assert table("rate\n0,25\n0,5\n").numbers("rate").tolist() == [0.25, 0.5]
    assert table("payload\nWait, what\nYes, you\n").text("payload") == ["Wait, what", "Yes, you"]


def test_wanted_columns_find_the_header_and_the_sheet():
    assert table("site,shop\nid,x\na,1\n", columns=["x"]).row_numbers == [3]
    data = workbook(Old=[["a", "b"], [1, 2]], New=[["a", "x"], [3, 4]])
    assert table(data, columns=["x"]).numbers("a").tolist() == [3]
    assert table(data, sheet="old").numbers("a").tolist() == [1]
    with pytest.raises(InvalidInput, match=r"'Old', 'New'.*--sheet"):
        table(data)


def test_columns_that_are_missing_or_doubled():
    with pytest.raises(InvalidInput, match="no column 'clcks'; did you mean 'clicks'"):
        table(CLEAN).counts("clcks")
    with pytest.raises(InvalidInput, match="2 columns called 'x'"):
        table("x,x\n1,2\n").numbers("x")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("1,2\n3,4\n", "no header"),
        (CLEAN + "d,1,000,5,0.1\n", "row 5: it has 5 cells"),
        ("a,b,\n1,000,5,\n", "row 2: it has 4 cells"),
        (CLEAN + '"d,1,5,0.1\ne,1,1,1\n', "row 5: a quoted cell"),
        ('{"a": 1}\n{"a": 1, "a": 2}', "row 2: the key 'a' appears twice"),
        ('{"a": 1}\n{"a": ', "row 2: the JSON ends too soon"),
        ('[{"a": 1},', "never closed"),
        ('{"a": ' + "[" * 10_000, "nested too deeply"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"\x89PNG\0\0\0", "not text"),
        (FORMS["xlsx"][:900], "not a readable xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_faulty_files(data, message):
    with pytest.raises(InvalidInput, match=message):
        table(data)


def test_faulty_paths_and_options(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InvalidInput, match="cannot read"):
            read_table(path)
    for option in ("encoding", "decimal"):
        with pytest.raises(InvalidInput, match=f"{option}.*'klingon'"):
            table(CLEAN, **{option: "klingon"})


@pytest.mark.parametrize("bound", ["TABLE_BYTES", "ROWS", "COLUMNS", "CELLS"])
@pytest.mark.parametrize("form", ["clean", "json lines", "xlsx"])
def test_bounds(monkeypatch, bound, form):
    monkeypatch.setattr(bounds, bound, 2)
    with pytest.raises(InvalidInput, match="more than 2 "):
        table(FORMS[form])


def test_a_workbook_is_measured_before_it_is_unpacked(monkeypatch):
    monkeypatch.setattr(bounds, "UNPACKED_WORKBOOK_BYTES", 10**6)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 * 10**6))
    with pytest.raises(InvalidInput, match="bytes unpacked"):
        table(packed.getvalue())


@given(
    st.lists(st.text('ab ,;|\t"\n#é', max_size=8).map(lambda text: f"x{text}x"), min_size=1),
    st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_reads_back(texts, delimiter):
    written = io.StringIO()
    csv.writer(written, delimiter=delimiter).writerows([("text", "n"), *((t, 1) for t in texts)])
    assert table(written.getvalue()).text("text") == texts


@given(st.binary() | st.text('a1,;"\n{}[]:#. ').map(str.encode))
def test_any_bytes_give_a_table_or_a_message(data):
    try:
        read = table(data)
        assert all(len(read.labels(name)) == len(read) for name in read.columns)
    except InvalidInput as error:
        message = str(error)
    else:
        return
    assert "f.csv" in message
