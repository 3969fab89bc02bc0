"""A quick start for a command that runs briefly and multiplies no matrices."""

import gc
import os
import sys


def start_lightly() -> None:
    """Save the processor time that would go to idle BLAS threads and to collecting garbage."""
    if "numpy" not in sys.modules:  # Otherwise this is not a process of the command's own.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Imports make many objects that last, and each collection walks all of them again.
        gc.set_threshold(500_000)
