"""Compile kernels with numba on their first call, so that importing them costs nothing."""

import functools
from collections.abc import Callable
from contextlib import suppress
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
        dispatcher: Any = numba.njit(**_OPTIONS)(function)
        # It fails if neither the package's folder nor the user's cache can be written.
        with suppress(RuntimeError):
            dispatcher._cache = _forgiving_cache()(function)
        return dispatcher  # type: ignore[no-any-return]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return compiled()(*args, **kwargs)

    vars(call)["compiled"] = compiled
    return call


@functools.cache
def _forgiving_cache() -> Any:
    """numba's own cache fails the call when a file is damaged or the disk is full."""
    from numba.core import caching

    base: Any = caching.FunctionCache

    class ForgivingCache(base):  # type: ignore[misc]
        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:
                # With an empty index, the kernel that is now compiled can be saved.
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    return ForgivingCache
