"""Parquet, compressed files and long CSV read as their plain, short equivalents do."""

import gzip
import io
import zipfile
from datetime import date

import pyarrow as pa
import pytest
from pyarrow import parquet

from allocator.errors import InvalidInput
from allocator.files import bounds, delimited, parse_table

ROWS = [f"u{i},{'ab'[i % 2]},{i % 7}.5" for i in range(900)]
TEXT = "\n".join(["id,arm,value", *ROWS]) + "\n"


def contents(data):
    table = parse_table(data if isinstance(data, bytes) else data.encode(), "f")
    values = table.numbers("value", allow_missing=True).astype(str).tolist()
    return table.text("id"), table.text("arm"), values, table.row_numbers, table.notes


def in_the_middle(line):
    return TEXT.replace(ROWS[450], line)


@pytest.mark.parametrize(
    ("text", "regular"),
    [
        (TEXT, True),
        (TEXT.rstrip(), True),
        ("Report\n\n" + TEXT + "Total,,3144\n\nExported by us\n", True),
        (TEXT.replace(",", " ; ").replace(".", ","), True),
        (in_the_middle('"u,""1""","é ",'), True),
        (in_the_middle("u7,a,NA"), True),
        *(
            (in_the_middle(line), False)
            for line in ("", ",,", "# a,b,c", "id,arm,value", "u,a", '"u\nv",a,1', '="007",a,1')
        ),
    ],
    ids=range(13),
)
def test_arrow_reads_a_long_file_as_python_does(monkeypatch, text, regular):
    expected = contents(text)
    monkeypatch.setattr(delimited, "_LONG_LINES", 500)
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 1000)
    assert bool(delimited.read_delimited(text, "f", {"id"}).middle) == regular
    assert contents(text) == expected


@pytest.mark.parametrize("line", ["u,a,1,2", '"u"v,a,1', "u,a,many"])
def test_a_fault_deep_in_a_long_file_is_named_by_its_row(monkeypatch, line):
    monkeypatch.setattr(delimited, "_LONG_LINES", 500)
    with pytest.raises(InvalidInput, match="row 452"):
        contents(in_the_middle(line))


def test_compressed_files_are_read_up_to_the_limit(monkeypatch):
    zipped = io.BytesIO()
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/visitors.csv", TEXT)
    packed = gzip.compress(TEXT.encode()), zipped.getvalue()
    assert [contents(each) for each in packed] == [contents(TEXT)] * 2
    monkeypatch.setattr(bounds, "TABLE_BYTES", len(TEXT) - 1)
    for each in packed:
        with pytest.raises(InvalidInput, match="bytes unpacked"):
            contents(each)


def test_parquet_keeps_its_types(monkeypatch):
    columns = {
        "id": ["007", None, "007"],
        "value": [1.234, float("nan"), None],
        "won": [True, False, None],
        "day": [date(2026, 3, 1)] * 3,
        "payload": [{"tags": ["a"]}, None, {"tags": []}],
        "raw": [b"\xff", b"\x01", b"\xff"],
    }
    file = io.BytesIO()
    parquet.write_table(pa.table(columns), file, row_group_size=2)
    table = parse_table(file.getvalue(), "f", decimal=",")
    assert table.text("id") == ["007", "", "007"]
    assert table.numbers("value", allow_missing=True).astype(str).tolist() == [
        "1.234",
        "nan",
        "nan",
    ]
    assert table.values("won") == [True, False, ""]
    assert (table.text("day")[0], table.text("raw")[0]) == ("2026-03-01", "ff")
    assert table.values("payload") == [{"tags": ["a"]}, "", {"tags": []}]
    with pytest.raises(InvalidInput, match="not a readable Parquet"):
        parse_table(file.getvalue()[:-20], "f")
    monkeypatch.setattr(bounds, "ROWS", 2)
    with pytest.raises(InvalidInput, match="more than 2 rows"):
        parse_table(file.getvalue(), "f")
