"""A quick start for a command that runs briefly and multiplies no matrices."""

import gc
import importlib.util
import os
import sys


def start_lightly() -> None:
    """Save the time that would go to idle BLAS threads, to garbage and to unused modules."""
    if "numpy" not in sys.modules:  # Otherwise this is not a process of the command's own.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Imports make many objects that last, and each collection walks all of them again.
        gc.set_threshold(500_000)
        # The maths of searches imports it, which takes as long as reading a million rows.
        _load_on_first_use("scipy.special")


def _load_on_first_use(name: str) -> None:
    """Let others import a module, but run it only when something of it is used."""
    spec = importlib.util.find_spec(name)
    assert spec
    assert spec.loader
    spec.loader = importlib.util.LazyLoader(spec.loader)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    package, _, own_name = name.rpartition(".")
    setattr(sys.modules[package], own_name, module)
