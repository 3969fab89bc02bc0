"""The light distribution, built and installed as a router's would be, without a network."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


def build(project, kind, folder):
    """The path of the project's wheel or source archive."""
    command = [sys.executable, "-m", "hatchling", "build", "-t", kind, "-d", folder]
    done = subprocess.run(command, cwd=project, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return next(folder.glob("*.whl" if kind == "wheel" else "*.tar.gz"))


def install(wheel, folder, also=()):
    """A new environment with the wheel, what that requires, and the distributions named in `also`.

    The requirements are copied from the environment of the tests. It returns the environment's
    Python and its site-packages.
    """
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    (own,) = metadata.distributions(path=[str(site)])
    wanted, seen = [*own.requires, *also], set()
    while wanted:
        requirement = Requirement(wanted.pop())
        applies = not requirement.marker or requirement.marker.evaluate({"extra": ""})
        if applies and requirement.name not in seen:
            seen.add(requirement.name)
            distribution = metadata.distribution(requirement.name)
            wanted += distribution.requires or []
            for file in distribution.files:
                if ".." not in file.parts and file.locate().exists():
                    (site / file).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(file.locate(), site / file)
    return folder / "bin" / "python", site
