"""The TypeScript client, built, installed in an example, or served to a browser."""

import fcntl
import json
import shutil
import subprocess
import threading
from contextlib import contextmanager
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "clients" / "typescript"


@cache
def build():
    """Bring the package's `dist` up to date. Test processes take turns."""
    if not shutil.which("npm"):
        pytest.skip("Node is not installed")
    with (PACKAGE / "package.json").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        subprocess.run(["make", "--silent", "typescript"], cwd=ROOT, check=True, timeout=300)


def install_example(name, folder, **settings):
    """A copy of the example with the client installed. `settings` replace the page's own."""
    build()
    skipped = shutil.ignore_patterns("node_modules")
    example = shutil.copytree(ROOT / "examples" / name, folder / name, ignore=skipped)
    (dependency,) = json.loads((example / "package.json").read_text())["dependencies"].items()
    (example / "node_modules").mkdir()
    source = ROOT / "examples" / name / dependency[1].removeprefix("file:")
    (example / "node_modules" / dependency[0]).symlink_to(source)
    if settings:
        (example / "settings.js").write_text(f"export default {json.dumps(settings)};")
    return example


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def static_site(folder):
    """Serve the folder on loopback, and yield its origin."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietHandler, directory=folder)) as site:
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{site.server_port}"
        finally:
            site.shutdown()
