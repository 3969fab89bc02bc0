"""The tutorial's commands are run as written, and the manual's links are followed."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def steps(page):
    """Each command, with the lines shown under it."""
    for block in re.findall(r"```console\n(.*?)```", page, re.DOTALL):
        for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, *shown = step.splitlines()
            yield shlex.split(command), shown


def gist(text):
    """Without figures or layout, which vary with the visitors."""
    return " ".join(re.sub(r"[-+\d.,:─]+", " ", text).split())


def test_the_tutorial_ends_in_a_confirmed_default(server, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "tutorial", tmp_path / "tutorial"))
    monkeypatch.setenv("ALLOCATOR_SERVER", server.address)
    for (program, *arguments), shown in steps((ROOT / "docs" / "tutorial.md").read_text()):
        if program == "allocator":
            result = cli(*arguments)
        else:
            result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        for line in shown:
            assert gist(line) in gist(result.stdout)
    assert server.status("signup").promoted_candidate_id == "no-card"


def test_the_manuals_links_lead_somewhere():
    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            text = target.read_text() if anchor and target.exists() else ""
            headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, path, anchor))
    assert broken == []
