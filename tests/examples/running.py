"""Starting an example router in a process of its own."""

import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx

ROOT = Path(__file__).parents[2]
SHOP = ROOT / "examples" / "shop"


@contextmanager
def running(command, service, url="", timeout_seconds=0.5):
    """A browser for the example, which is stopped with SIGTERM afterwards."""
    settings = {
        "ALLOCATOR_SERVER": service.address,
        "ALLOCATOR_URL": url,
        "ALLOCATOR_API_KEY": service.create_key("router", "router"),
        "ALLOCATOR_TIMEOUT": str(timeout_seconds),
        "PORT": "0",
    }
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | settings, **output) as process:
        try:
            urls = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stdout)
            url = next(filter(None, urls), None)
            assert url, "the example ended without listening"
            with httpx.Client(base_url=url[0], trust_env=False, timeout=60) as browser:
                yield browser
        finally:
            process.terminate()
