"""A quick start for a command that needs little of the numerical libraries."""

import importlib.util
import os
import sys


def start_lightly() -> None:
    """Put off loading scipy's special functions until one is called, and use one BLAS thread.

    The settings of a program import the whole of `allocator.stats`, and with it those functions.
    Loading them, beside idle threads that spin, takes as long as reading a million rows.
    """
    if "numpy" in sys.modules:
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    spec = importlib.util.find_spec("scipy.special")
    if spec and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        vars(sys.modules["scipy"])["special"] = module
