import pytest

from allocator.cli import waiting


@pytest.fixture(autouse=True)
def _no_progress_lines(monkeypatch):
    """What a command writes to standard error must not depend on how busy the machine is."""
    monkeypatch.setattr(waiting, "_FIRST_LINE_SECONDS", 3600)
