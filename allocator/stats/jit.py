"""Compile kernels with numba on their first call, so that importing them costs nothing."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Fused multiply-adds, and no promise about infinities, which thresholds may hold.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Run the function as machine code that releases the GIL and is cached on disk."""

    @functools.cache
    def compiled() -> Callable[P, R]:
        import numba

        # numba looks a callee up among the module's globals, and must find it compiled.
        for name in function.__code__.co_names:
            if callee := getattr(function.__globals__.get(name), "compiled", None):
                function.__globals__[name] = callee()
        dispatcher: Any
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written.
            dispatcher = numba.njit(**_OPTIONS)(function)
        return dispatcher  # type: ignore[no-any-return]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return compiled()(*args, **kwargs)

    vars(call)["compiled"] = compiled
    return call
