"""Progress on standard error: a bar on a terminal, and otherwise a line now and then for the log.

A thread does the showing, so a step that cannot count its work is still seen to be alive. A quick
command shows nothing.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from allocator import units

_BAR_AFTER_SECONDS = 0.4
_REDRAW_SECONDS = 0.1
_FIRST_LINE_SECONDS = 2
_NEXT_LINE_SECONDS = 10


@dataclass
class _Step:
    description: str
    total: float | None
    done: float = 0
    ended: threading.Event = field(default_factory=threading.Event)

    def set_done(self, done: float) -> None:
        self.done = done


class _Command:
    """Time runs from the command's start, so that many short steps add up to a line as well."""

    def __init__(self) -> None:
        self.step: _Step | None = None
        self.restart()

    def restart(self) -> None:
        self.start = time.monotonic()
        self.line_due = self.start + _FIRST_LINE_SECONDS


_command = _Command()
start_clock = _command.restart


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Show that a step is under way, and yield the function that sets how much of it is done.

    A step inside another shows nothing of its own.
    """
    step = _Step(description, total)
    if _command.step:
        yield step.set_done
        return
    _command.step = step
    show = _draw_bar if sys.stderr.isatty() else _write_lines
    shower = threading.Thread(target=show, args=(step,), name="progress", daemon=True)
    shower.start()
    try:
        yield step.set_done
    finally:
        _command.step = None
        step.ended.set()
        shower.join()


def _draw_bar(step: _Step) -> None:
    if step.ended.wait(_BAR_AFTER_SECONDS):
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_interactive:
        _write_lines(step)
        return
    columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
    # Results that are on their way to a file must not be diverted to the terminal.
    diverted = sys.stdout.isatty()
    with Progress(*columns, console=console, transient=True, redirect_stdout=diverted) as bar:
        task = bar.add_task(step.description, total=step.total, completed=int(step.done))
        while not step.ended.wait(_REDRAW_SECONDS):
            bar.update(task, completed=step.done)


def _write_lines(step: _Step) -> None:
    while not step.ended.wait(max(_command.line_due - time.monotonic(), _REDRAW_SECONDS)):
        now = time.monotonic()
        _command.line_due = now + _NEXT_LINE_SECONDS
        part = f"{units.share(min(step.done / step.total, 1))}, " if step.total else ""
        line = f"{step.description}... {part}{now - _command.start:.0f} s\n"
        print(line, end="", file=sys.stderr, flush=True)
