"""The manual as a site. `make docs` builds it, and any broken link or anchor fails the build.

The source folder is the repository's root, so that a relative link means the same on the site as
it does to someone who browses the repository.
"""

import re
import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

import allocator
from allocator.cli import reference as commands

sys.path.insert(0, str(Path(__file__).parent))
import protos

PUBLIC_MODULES = (
    "allocator.client",
    "allocator.stats",
    "allocator.stats.fitting",
    "allocator.stats.learning",
    "allocator.stats.prior_check",
    "allocator.stats.ab.corrections",
    "allocator.stats.ab.fixed_horizon",
    "allocator.stats.ab.girshick",
    "allocator.stats.ab.looks",
    "allocator.stats.ab.miller",
    "allocator.stats.ab.mixing",
    "allocator.stats.ab.msprt",
    "allocator.stats.ab.one_look",
    "allocator.stats.ab.sample_ratio",
)
PUBLIC_FILE_READERS = "read_table, read_results, Results"

project = "allocator"
release = allocator.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "deploy/*", "examples/*/*", "clients/*/README.md"]
exclude_patterns = [".venv", "**/node_modules"]
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False
autodoc_member_order = "bysource"
autodoc_default_options = {"inherited-members": "tuple, str, BaseException"}
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "allocator"
html_show_copyright = False
html_copy_source = False


def _python() -> str:
    def section(module: str, members: str = "") -> str:
        directive = f".. automodule:: {module}\n   :members: {members}"
        return f"## {module}\n\n```{{eval-rst}}\n{directive}\n```"

    sections = [*map(section, PUBLIC_MODULES), section("allocator.files", PUBLIC_FILE_READERS)]
    return "\n\n".join(["# Python", *sections])


def _navigation(readme: str) -> str:
    """The sidebar has a section for each row of the README's table of pages."""
    trees = []
    for caption, cell in re.findall(r"^\| ([^|]+) \| (\[.*) \|$", readme, re.MULTILINE):
        pages = (f"{name} <{path}>" for name, path in re.findall(r"\[(.+?)\]\((.+?)\)", cell))
        trees.append("\n".join(["```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```"]))
    return "\n\n".join(trees)


_GENERATED = {
    "docs/reference/commands": commands.markdown,
    "docs/reference/protos": protos.markdown,
    "docs/reference/python": _python,
}


def _prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    # Someone who browses the repository is shown a folder's README, and so is the site's reader.
    source[0] = re.sub(r"(\]\(\.\./[\w./-]*/[\w-]+)\)", r"\1/README.md)", source[0])
    if name in _GENERATED:
        source[0] = _GENERATED[name]()
    elif name == root_doc:
        source[0] += f"\n{_navigation(source[0])}"
    elif name.startswith(("examples/", "clients/")):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepare_page)
    app.connect("build-finished", _add_front_page)
