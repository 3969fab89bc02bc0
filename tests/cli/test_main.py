import subprocess
import sys

from allocator import __version__


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "allocator", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "numpy", "matplotlib", "sqlalchemy", "grpc"}


def test_version(cli):
    assert cli("--version").stdout.strip() == __version__
