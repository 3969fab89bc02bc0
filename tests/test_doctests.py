"""The examples in the docstrings of the public packages run as they are written."""

import doctest
import importlib
import pkgutil

import pytest


@pytest.mark.parametrize("name", ["allocator.client", "allocator.files", "allocator.stats"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package = importlib.import_module(name)
    inside = pkgutil.walk_packages(package.__path__, f"{name}.")
    modules = [package, *(importlib.import_module(each.name) for each in inside)]
    results = [doctest.testmod(module, optionflags=doctest.ELLIPSIS) for module in modules]
    assert sum(each.attempted for each in results) > 5
    assert sum(each.failed for each in results) == 0
