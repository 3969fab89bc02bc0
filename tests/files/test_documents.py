import pytest

from allocator.errors import InvalidInput
from allocator.files import read_document, write_document

PROGRAM = {"title": "Café // #1,]", "search": {"alpha": 0.05, "optimal": {}}}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("extension", ["json", "toml"])
def test_what_is_written_reads_back_however_it_is_saved(tmp_path, extension, encoding):
    path, copy = tmp_path / f"program.{extension}", tmp_path / "copy.txt"
    write_document(path, PROGRAM)
    copy.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read_document(copy) == PROGRAM


@pytest.mark.parametrize(
    "data", [b'// mine\n{"a": [1,], /* two */}', "# café\na = [1]".encode("cp1252")]
)
def test_comments_change_nothing(tmp_path, data):
    (tmp_path / "p").write_bytes(data)
    assert read_document(tmp_path / "p") == {"a": [1]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n", "is empty"),
        (b'{"a": 1,\n "b" 2}', "line 2, column 6"),
        (b'{"a": 1, "a": 2}', "the key 'a' appears twice"),
        (b"a = 1\na = 2", "line 2.*appears twice"),
        ("{\u201ca\u201d: 1}".encode(), "line 1, column 2: .*straight"),
        ("a = \u201cb\u201d".encode(), "line 1, column 5: .*straight"),
        ('b = 1\na = "café"'.encode("cp1252"), "line 2.*save it as UTF-8"),
        ('{"a": "表"}'.encode("cp932"), "not UTF-8"),
        (b'[{"a": 1}]', "not a list"),
        (b"a = 2.7%", 'write 2.7% as "2.7%"'),
        (b"a = 2,7%", "write 2,7% as a plain number: 0.027$"),
        (b"a = 1 day", 'write 1 day as "1 day"'),
        (b'{"a": 1, "b": 0,05}', "write 0,05 as a plain number: 0.05$"),
        (b"a = { b = 5,000 }", "write 5,000 as a plain number: 5 or 5000$"),
        (b'{"a": .5}', "write .5 as a plain number: 0.5$"),
        (b"a = 12h", 'write 12h as "12h"'),
        (b'{"a": 1} and more', "'and more' follows the end"),
        (b'{"a": 1 "b": 2}', "expecting ',' delimiter"),
        (b"a: 1", "not valid TOML"),
    ],
)
def test_faulty_documents(tmp_path, data, message):
    (tmp_path / "p").write_bytes(data)
    with pytest.raises(InvalidInput, match=message):
        read_document(tmp_path / "p")


@pytest.mark.parametrize(
    ("name", "message"), [("p.yaml", "must end in"), ("no/p.json", "No such"), ("p.toml", "null")]
)
def test_faulty_destinations(tmp_path, name, message):
    with pytest.raises(InvalidInput, match=message):
        write_document(tmp_path / name, {"a": None})
