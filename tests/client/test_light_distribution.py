"""`experiment-allocator-client`, alone and beside the full distribution."""

import subprocess
import tarfile
import tomllib
import zipfile

import pytest

from tests.client.light import ROOT, build, install
from tests.client.shop import counts

PROJECT = ROOT / "clients" / "python"
ROUTER = """
import sys
from allocator.client import Client

with Client(sys.argv[1], timeout_seconds=60) as client:
    client.assign("shop", sys.argv[2])
    client.report("shop", sys.argv[2])
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(PROJECT, "wheel", tmp_path_factory.mktemp("wheel"))


def files_of(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def run(python, *arguments, cwd):
    done = subprocess.run([python, *arguments], cwd=cwd, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_it_routes_alone_in_under_40_mb(wheel, service, tmp_path):
    python, site = install(wheel, tmp_path / "venv")
    assert sum(each.stat().st_size for each in site.rglob("*")) < 40e6
    run(python, "-I", "-c", ROUTER, service.address, "in a venv", cwd=tmp_path)
    # After `pip install --target`, the folder is on the path, but its .pth files are not read.
    run(python, "-S", "-c", ROUTER, service.address, "in a folder", cwd=site)
    assert counts(service) == (2, 2)


def test_it_shares_no_file_with_the_full_distribution_and_yields_to_it(wheel, tmp_path):
    full = files_of(build(ROOT, "wheel", tmp_path))
    assert "allocator/client/__init__.py" in full
    assert full.keys() & files_of(wheel).keys() == set()

    python, site = install(wheel, tmp_path / "venv")
    where = "-I", "-c", "import allocator.client as c; print(c.__file__)"
    (site / "_editable.pth").write_text(str(ROOT))
    assert run(python, *where, cwd=tmp_path) == str(ROOT / "allocator/client/__init__.py")
    (site / "_editable.pth").unlink()
    for name, data in full.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_bytes(data)
    assert run(python, *where, cwd=tmp_path) == str(site / "allocator/client/__init__.py")


def test_its_source_archive_builds_the_same_wheel(wheel, tmp_path):
    with tarfile.open(build(PROJECT, "sdist", tmp_path)) as archive:
        archive.extractall(tmp_path / "unpacked", filter="data")
    (unpacked,) = (tmp_path / "unpacked").iterdir()
    again, first = files_of(build(unpacked, "wheel", tmp_path)), files_of(wheel)
    assert {name: again[name] for name in first if "dist-info" not in name} == {
        name: data for name, data in first.items() if "dist-info" not in name
    }


def test_it_requires_grpcio_and_protobuf_as_the_full_distribution_does():
    light, full = (
        tomllib.loads((each / "pyproject.toml").read_text())["project"] for each in (PROJECT, ROOT)
    )
    shared = [each for each in full["dependencies"] if each.startswith(("grpcio>", "protobuf>"))]
    assert (light["dependencies"], light["requires-python"]) == (shared, full["requires-python"])
