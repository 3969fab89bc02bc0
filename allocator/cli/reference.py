"""The manual's reference of commands, made from their help: `python -m allocator.cli.reference`."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import typer

from allocator.cli.main import app

# Many commands take these groups of options, so each is described once, at the end.
_SHARED_PANELS = {"Server": "Reaching a server", "Reading the file": "Reading a file"}


def markdown() -> str:
    """A page with every command, its arguments and its options."""
    shared: dict[str, dict[str, Any]] = {title: {} for title in _SHARED_PANELS.values()}
    blocks = ["# Commands"]
    for path, command in _commands("allocator", typer.main.get_command(app)):
        own, titles = [], {}
        for parameter in command.params:
            if title := _SHARED_PANELS.get(parameter.rich_help_panel):
                shared[title].setdefault(parameter.opts[0], parameter)
                titles[title] = f"[{title.lower()}](#{title.lower().replace(' ', '-')})"
            elif not parameter.hidden and (parameter.help or not _is_argument(parameter)):
                own.append(parameter)
        usage = " ".join([path, *(_name(each) for each in command.params if _is_argument(each))])
        blocks += [f"## {path}", f"`{usage}`", inspect.cleandoc(command.help), _table(own)]
        if titles:
            blocks.append(f"It also takes options for {' and '.join(titles.values())}.")
    for title, options in shared.items():
        blocks += [f"## {title}", _table(options.values())]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _commands(path: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield path, command
        return
    for name in sorted(command.commands):
        yield from _commands(f"{path} {name}", command.commands[name])


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _name(parameter: Any) -> str:
    if _is_argument(parameter):
        return str(parameter.metavar or parameter.name.upper())
    if parameter.is_flag:
        return ", ".join([*parameter.opts, *parameter.secondary_opts])
    return f"{parameter.opts[0]} {parameter.metavar or 'VALUE'}"


def _meaning(parameter: Any) -> str:
    stated = parameter.show_default
    default = stated if isinstance(stated, str) else stated and parameter.default
    parts = [
        (parameter.help or "").replace("<", "&lt;"),
        f"Default: `{default}`." if default else "",
        f"Or set `{parameter.envvar}`." if parameter.envvar else "",
    ]
    return " ".join(filter(None, parts))


def _table(parameters: Iterable[Any]) -> str:
    cells = [(f"`{_name(each)}`", _meaning(each)) for each in parameters]
    rows = [("name", "meaning"), ("---", "---"), *cells] if cells else []
    return "\n".join(f"| {' | '.join(_escaped(cell) for cell in row)} |" for row in rows)


def _escaped(cell: str) -> str:
    return cell.replace("|", "\\|")


if __name__ == "__main__":
    print(markdown(), end="")
