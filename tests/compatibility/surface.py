"""What programs and scripts can rely on: Python names, commands, HTTP routes and `--json` keys.

    python -m tests.compatibility.surface

writes today's surface to `release.json`. Run it when a version is released, once the tests pass.
"""

import importlib
import inspect
import json
import pkgutil
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import typer
from starlette.routing import Router

from tests.compatibility.commands import json_keys, run
from tests.daemons import Postgres
from tests.harness import Server

RELEASE = Path(__file__).with_name("release.json")


def _modules_in(package):
    found = pkgutil.iter_modules(importlib.import_module(package).__path__)
    return [f"{package}.{each.name}" for each in found]


def _exported(module):
    """A module's `__all__`, or else the public classes and functions that it defines."""
    defined = [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", "") == module.__name__
    ]
    return getattr(module, "__all__", defined)


def _members(cls):
    """The public members that come from our own classes, annotated fields included."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("allocator.")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    protocols = {"__enter__", "__aenter__", "__len__", "__add__", "__sub__", "__iter__", "__call__"}
    return {name for name in names if not name.startswith("_") or name in protocols}


def _parameters(value):
    """The signature without its annotations, or None for what is not called with arguments."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in signature.parameters.values()
    ]


def python_names(released=()):
    """Each public name, with its parameters as name, kind and default.

    A name in `released` counts wherever it is now defined, as long as it can still be imported.
    """
    modules = ["allocator.client", "allocator.stats", *_modules_in("allocator.stats.ab")]
    modules += ["allocator.stats.fitting", "allocator.stats.prior_check"]
    paths = [
        f"{each}:{name}" for each in modules for name in _exported(importlib.import_module(each))
    ]
    paths += [f"allocator.files:{name}" for name in ("read_table", "read_results", "Results")]
    paths += ["allocator:__version__"]
    paths += [each for each in released if "." not in each.partition(":")[2] and ".v1." not in each]
    names = {}
    for path in dict.fromkeys(paths):
        value = pkgutil.resolve_name(path)
        names[path] = _parameters(value)
        for member in _members(value) if inspect.isclass(value) else ():
            names[f"{path}.{member}"] = _parameters(getattr(value, member, None))
    # The fields and methods of the generated code are left to `buf breaking`.
    for module in _modules_in("allocator.v1"):
        for name, value in vars(importlib.import_module(module)).items():
            if not (name.startswith(("_", "GRPC_")) or inspect.ismodule(value)):
                names[f"{module}:{name}"] = None
    return names


def commands():
    """Each command's arguments by position, and its flags with their environment variables."""
    with mock.patch("typer.main.get_command", wraps=typer.main.get_command) as build:
        run("--version")
    found = {}

    def walk(path, command):
        offered, required = [], []
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            offered += [*names, *each.secondary_opts]
            offered += [f"${each.envvar}"] if each.envvar else []
            required += names[:1] if each.required else []
        found[path] = {"offered": offered, "required": required}
        for name, child in getattr(command, "commands", {}).items():
            walk(f"{path} {name}", child)

    walk("allocator", typer.main.get_command(*build.call_args.args))
    return found


def routes():
    """Every method and path that a real server registers."""
    spy = mock.patch.object(Router, "__init__", autospec=True, side_effect=Router.__init__)
    with spy as made, TemporaryDirectory() as folder, closing(Server(f"sqlite:///{folder}/a.db")):
        return sorted(
            f"{method} {route.path}"
            for call in made.call_args_list
            for route in call.args[0].routes
            for method in route.methods - {"HEAD"}
        )


def main():
    with TemporaryDirectory() as folder, Postgres() as postgres:
        keys = json_keys(Path(folder), postgres.get_uri())
    listed = commands()
    for path, command in listed.items():
        if "--json" in command["offered"]:
            tried = any(f"allocator {line} ".startswith(f"{path} ") for line in keys)
            assert tried, f"add `{path}` to tests/compatibility/commands.py"
    sections = {
        "python": python_names(),
        "commands": listed,
        "routes": dict.fromkeys(routes()),
        "json": keys,
    }

    def lines(section):
        """One entry to a line keeps the file's history readable."""
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(section[k])}" for k in sorted(section))

    text = ",\n".join(f'"{name}": {{\n{lines(section)}\n}}' for name, section in sections.items())
    RELEASE.write_text(f"{{\n{text}\n}}\n")


if __name__ == "__main__":
    main()
