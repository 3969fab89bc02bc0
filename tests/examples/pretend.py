"""The tutorial's pretend site, in a process of its own, running a set-up page's Python code."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "examples" / "tutorial"
IDEAS = (TUTORIAL / "ideas.txt").read_text()


class PretendSite:
    def __init__(self, process):
        self._process = process
        self.greeting = process.stdout.readline() + process.stdout.readline()
        self.url = self.greeting.split()[4]

    def send_crowd(self):
        print(file=self._process.stdin, flush=True)
        assert "visitors signed up" in self._process.stdout.readline()


def save_snippet(page, folder):
    """Copy the code from the set-up page, and save it beside the site."""
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.get_by_role("button", name="Copy the code").click()
    page.get_by_role("button", name="Copied").wait_for()
    shutil.copy(TUTORIAL / "pretend_site.py", folder)
    (folder / "experiment.py").write_text(page.evaluate("navigator.clipboard.readText()"))


@contextmanager
def pretend_site(folder):
    with subprocess.Popen(
        [sys.executable, "pretend_site.py"],
        cwd=folder,
        env=os.environ | {"PORT": "0"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield PretendSite(process)
        finally:
            process.kill()


def button_in_preview(page, site):
    """From a preview's page, point the link at this site, open it, and read the site's button."""
    page.get_by_label("Address of the page").fill(site.url)
    page.get_by_role("button", name="Make").click()
    page.locator("#link", has_text=site.url).wait_for()
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Open the preview").click()
    return opened.value.get_by_role("button").inner_text()
