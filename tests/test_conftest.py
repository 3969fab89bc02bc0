"""In CI no test goes missing quietly."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

FILES = {
    "test_module.py": "import pytest\npytest.importorskip('an_absent_tool')",
    "test_some.py": """
import pytest
def test_data(shared_data): assert shared_data.is_dir()
def test_skipped(): pytest.skip("a tool is absent")
""",
}


@pytest.mark.parametrize(
    ("variables", "counts", "words"),
    [
        ({}, "3 skipped in", "set ALLOCATOR_TEST_DATA"),
        ({"CI": "true"}, "1 failed, 1 deselected, 1 error in", "were deselected: set ALLOCATOR"),
        ({"CI": "true", "ALLOCATOR_TEST_DATA": "."}, "1 failed, 1 passed, 1 error in", "is absent"),
    ],
)
def test_skips_fail_in_ci_and_data_tests_are_left_out_aloud(tmp_path, variables, counts, words):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    unset = {"CI": "", "ALLOCATOR_TEST_DATA": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-qra", "--continue-on-collection-errors"]
    environment = os.environ | unset | variables
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert output.stdout.splitlines()[-1].startswith(counts), output.stdout
    assert words in output.stdout
