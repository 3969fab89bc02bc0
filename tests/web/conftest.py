import shutil
import subprocess
from pathlib import Path

import httpx
import pytest

from allocator.service import uploads


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.http_url, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture
def reading_here(monkeypatch):
    """Uploads are read in the server's own process, which saves starting one for each."""
    monkeypatch.setattr(uploads, "run_apart", lambda work, seconds: work())


@pytest.fixture
def page(browser, server):
    """It fails the test on a script error, a breach of the content policy or an outside request."""
    faults = []
    with browser.new_context(base_url=server.http_url) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", lambda alert: (faults.append(alert.message), alert.dismiss()))
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith(server.http_url) or faults.append(r.url))
        yield page
    assert faults == []


# Gives each number that a line break runs through.
SPLIT_NUMBERS = """() => {
  const split = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const node = texts.currentNode, range = new Range();
    if (node.parentElement.closest("pre, code, textarea")) continue;
    for (const found of node.data.matchAll(/(?<=^|[\\s(])[-+<>]?\\d[\\d,.]*%?/g)) {
      range.setStart(node, found.index);
      range.setEnd(node, found.index + found[0].length);
      const tops = [...range.getClientRects()].filter((box) => box.width).map((box) => box.top);
      if (new Set(tops).size > 1) split.push(found[0]);
    }
  }
  return split;
}"""


@pytest.fixture(scope="session")
def axe_source(tmp_path_factory):
    if not shutil.which("npm"):
        pytest.skip("needs npm, to fetch axe-core")
    folder = tmp_path_factory.mktemp("axe")
    shutil.copy(Path(__file__).with_name("axe") / "package.json", folder)
    install = ["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    subprocess.run(install, cwd=folder, check=True, timeout=300)
    return (folder / "node_modules/axe-core/axe.min.js").read_text()


@pytest.fixture
def faults_of(axe_source):
    """Lists what axe finds on a page as it is, and what does not fit at a small phone's width."""

    def check(page):
        page.evaluate(f"() => {{ {axe_source} }}")
        # Without `preload`, axe fetches no style sheet, which the content policy would forbid.
        found = page.evaluate("axe.run({preload: false, resultTypes: ['violations']})")
        faults = [
            f"{rule['id']}: {node['html'][:200]}"
            for rule in found["violations"]
            for node in rule["nodes"]
        ]
        size = page.viewport_size
        page.set_viewport_size({"width": 320, "height": 640})
        if (width := page.evaluate("document.documentElement.scrollWidth")) > 320:
            faults.append(f"it needs a width of {width}")
        faults += [f"{number} is split" for number in page.evaluate(SPLIT_NUMBERS)]
        page.set_viewport_size(size)
        return faults

    return check
