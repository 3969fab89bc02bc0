"""The README's first steps, run as it prints them."""

import json
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_readmes_commands_print_what_it_shows(server, cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("ALLOCATOR_SERVER", server.address)
    session = re.search(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    steps = re.findall(r"^\$ allocator (.*)\n([^$]*)", session, re.MULTILINE)
    assert [bool(shown) for _, shown in steps] == [False, False, True, False]
    for command, shown in steps:
        result = cli(*shlex.split(command))
        assert result.returncode == 0, result.stderr
        if shown:
            # An assignment's id depends on the program's random salt.
            printed, expected = (
                json.loads(re.sub(r'"1-0-\w+"', '""', text)) for text in (result.stdout, shown)
            )
            assert printed == expected
