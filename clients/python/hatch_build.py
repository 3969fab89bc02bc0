"""Builds the light distribution from the repository's one copy of the SDK.

The full distribution has the same modules. If both installed them in the same place, removing one
would break the other, and an older client would overwrite a newer server's generated code. So this
one keeps its copy in a folder of its own, which a .pth file puts last on the import path.
"""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "experiment_allocator_client"
_PACKAGES = ("client", "v1")
_SOURCES = [f"allocator/{name}" for name in ("__init__.py", "py.typed", *_PACKAGES)]


# Type arguments here would run in every user's build, with whichever hatchling they get.
class SharedSource(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            raise ValueError("install the client without --editable, or the whole project with it")
        here = Path(self.root)
        # A source archive holds what it needs. Otherwise this is a checkout of the repository.
        root = here if (here / "PKG-INFO").exists() else here.parents[1]
        files = build_data["force_include"]
        if self.target_name == "sdist":
            files |= {str(root / name): name for name in (*_SOURCES, "LICENSE")}
            return
        files |= {str(root / name): f"{_FOLDER}/{name}" for name in (*_SOURCES, "LICENSE")}
        files[str(here / f"{_FOLDER}.pth")] = f"{_FOLDER}.pth"
        files[str(here / "redirect.py")] = "allocator/client.py"
