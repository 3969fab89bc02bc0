"""Work that is done in a process of its own, so that it can be stopped at a time limit.

Reading a user's file may take any time and much memory. A thread cannot be stopped, and would share
its interpreter with the routers' calls. Each such process runs this module, so it imports little.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from allocator.errors import InvalidInput
from allocator.files.doubt import Ambiguous

T = TypeVar("T")


def run_apart(work: Callable[[], T], seconds: float) -> T:
    """The result of `work`, or its `InvalidInput`. Past the time limit it raises `TimeoutError`.

    The work and its result are pickled. They pass only between this process and its own child.
    """
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps(work),
            capture_output=True,
            timeout=seconds,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TimeoutError from None
    if child.returncode:
        trace = child.stderr.decode(errors="replace")[-4000:]
        raise RuntimeError(f"the process for the work ended with {child.returncode}: {trace}")
    result: T
    result, refusal = pickle.loads(child.stdout)
    if refusal:
        message, field, choices = refusal
        if choices:
            raise Ambiguous(message, choices.items(), field=field)
        raise InvalidInput(message, field=field)
    return result


def _do_the_work() -> None:
    work = pickle.load(sys.stdin.buffer)
    result = refusal = None
    try:
        result = work()
    except InvalidInput as error:
        choices = error.choices if isinstance(error, Ambiguous) else {}
        refusal = str(error), error.field, choices
    pickle.dump((result, refusal), sys.stdout.buffer)


if __name__ == "__main__":
    _do_the_work()
