"""numba's cache is damaged, or cannot be saved."""

import importlib.util
import sys

import numba

SOURCE = """
from allocator.stats.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))
"""


def test_a_kernel_is_compiled_whatever_state_its_cache_is_in(tmp_path, monkeypatch):
    source, cache = tmp_path / "kernels.py", tmp_path / "cache"
    source.write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(cache))

    def is_loaded_from_the_cache():
        spec = importlib.util.spec_from_file_location("kernels", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        assert module.quadruple(3) == 12
        return bool(module.quadruple.compiled().stats.cache_hits)

    assert [is_loaded_from_the_cache() for _ in range(2)] == [False, True]
    for pattern in ("*.nbi", "*.nbc"):
        for file in cache.rglob(pattern):
            file.write_bytes(b"")
        assert [is_loaded_from_the_cache() for _ in range(2)] == [False, True]

    # A file cannot be saved where a folder has its name.
    for file in list(cache.rglob("*.nb?")):
        file.unlink()
        file.mkdir()
    assert [is_loaded_from_the_cache() for _ in range(2)] == [False, False]
