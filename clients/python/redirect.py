"""Finds the SDK where .pth files are not read, as after `pip install --target` for AWS Lambda.

This is installed as `allocator/client.py`. Python passes it over whenever it can find the real
package `allocator.client`, from either distribution.
"""

import sys
from importlib import import_module
from pathlib import Path

_PACKAGE = Path(__file__).parents[1] / "experiment_allocator_client" / "allocator"

sys.modules["allocator"].__path__ = [str(_PACKAGE)]
del sys.modules[__name__]
import_module(__name__)
