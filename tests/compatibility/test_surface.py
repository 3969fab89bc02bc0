"""Today's code offers all that the release did. It may offer more."""

import json

import pytest

from allocator.files import read_results, read_table
from tests.compatibility import surface
from tests.compatibility.commands import json_keys

RELEASE = json.loads(surface.RELEASE.read_text())
EITHER, KEYWORD = "POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"


def broken_calls(before, now):
    """Say how a call that fitted the parameters `before` could fail or differ with those `now`."""
    remaining = {name: (index, kind, default) for index, (name, kind, default) in enumerate(now)}
    for index, (name, kind, default) in enumerate(before):
        if name not in remaining:
            yield f"{name} is gone"
            continue
        new_index, new_kind, new_default = remaining.pop(name)
        if new_kind not in (kind, EITHER) or ("POSITIONAL" in kind and new_index != index):
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in remaining.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def lost(before, now):
    """The items that each entry has lost, for the entries that have lost any."""
    missing = {name: sorted(set(items) - set(now.get(name, ()))) for name, items in before.items()}
    return {name: items for name, items in missing.items() if items or name not in now}


@pytest.mark.parametrize(
    ("now", "problems"),
    [
        ([["a", EITHER, "0"], ["c", EITHER, "2"], ["b", EITHER, "1"]], []),
        ([["a", EITHER, None]], ["b is gone"]),
        ([["a", KEYWORD, None], ["b", KEYWORD, "1"]], ["a has moved"]),
        ([["b", EITHER, "1"], ["a", EITHER, "0"]], ["a has moved"]),
        ([["a", EITHER, None], ["b", KEYWORD, "2"]], ["b has another default"]),
        (
            [["a", EITHER, None], ["b", KEYWORD, "1"], ["c", KEYWORD, None]],
            ["c is new and required"],
        ),
    ],
)
def test_a_signature_may_grow_but_not_change(now, problems):
    assert list(broken_calls([["a", EITHER, None], ["b", KEYWORD, "1"]], now)) == problems


def test_python_names_keep_their_signatures():
    now = surface.python_names(RELEASE["python"])
    assert sorted(RELEASE["python"].keys() - now.keys()) == []
    problems = [
        f"{name}: {problem}"
        for name, before in RELEASE["python"].items()
        if before is not None
        for problem in broken_calls(before, now[name] or [])
    ]
    assert problems == []


def test_the_manuals_use_of_the_file_reader_works(tmp_path):
    (tmp_path / "history.csv").write_text("clicks,impressions\n1,4\n1,2\n")
    table = read_table(str(tmp_path / "history.csv"))
    results = read_results(table, successes="clicks", trials="impressions")
    assert (list(results.rates), list(table.notes)) == ([0.25, 0.5], [])


def test_commands_keep_their_flags_and_require_no_more():
    def part(name, commands):
        return {path: commands[path][name] for path in RELEASE["commands"] if path in commands}

    before, now = RELEASE["commands"], surface.commands()
    assert lost(part("offered", before), part("offered", now)) == {}
    assert lost(part("required", now), part("required", before)) == {}


def test_http_routes_stay():
    assert sorted(RELEASE["routes"].keys() - set(surface.routes())) == []


def test_json_output_keeps_its_keys(tmp_path, postgres_url):
    assert lost(RELEASE["json"], json_keys(tmp_path, postgres_url)) == {}
