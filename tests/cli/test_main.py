import subprocess
import sys
from itertools import chain

import pytest
import typer

from allocator import __version__
from allocator.cli import reference
from allocator.cli.main import app
from tests.compatibility import surface


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "allocator", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "numpy", "matplotlib", "sqlalchemy", "grpc"}


def test_version(cli):
    assert cli("--version").stdout.strip() == __version__


def test_a_path_that_can_hold_no_database_is_bad_input(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("Something else entirely. " * 10)
    for path, cause in (("absent/a.db", "no folder"), ("notes.txt", "not a database")):
        url = f"sqlite:///{tmp_path / path}"
        result = cli("keys", "create", "admin", "--role", "admin", "--database", url)
        assert (result.returncode, cause in result.stderr) == (2, True)


@pytest.mark.parametrize("line", ["keys create", "keys create ops", "backup", "programs pause"])
def test_a_missing_argument_is_named(cli, line):
    result = cli(*line.split())
    assert (result.returncode, "Missing" in result.stderr) == (2, True)


def test_help_fits_on_a_screen_and_names_every_command(cli):
    lines = cli("--help").stdout.splitlines()
    assert (len(lines) < 24, max(map(len, lines)) <= 80) == (True, True)
    named = [line.split("  ")[1].split(", ") for line in lines if line.startswith("  ")]
    assert sorted(chain(*named)) == sorted(typer.main.get_command(app).commands)


def test_the_reference_has_every_command_and_option():
    page = reference.markdown()
    for path, command in surface.commands().items():
        assert f"## {path}" in page
        flags = [each for each in command["offered"] if each.startswith("--")]
        assert [flag for flag in flags if flag not in page and flag != "--version"] == []
