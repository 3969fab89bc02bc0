"""Keeping unsent outcomes and events on disk, so that they outlive the router's process.

Each process appends to a file of its own in the spool's folder, and holds a lock on it. The system
frees that lock when the process ends, however it ends, and another client then takes the file over.

Each line is JSON. An outcome is `[number, program_id, visitor_id, value, assignment_id, goal_id]`,
an event is `[number, name, visitor_id, value, event_id]`, and `{"settled": [number, ...]}` says
which of those above it need no more sending.
"""

import json
import os
import secrets
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import FileIO
from itertools import count
from pathlib import Path

from allocator.client.log import logger
from allocator.client.outcomes import Event, Outcome, Report

_SUFFIX = ".reports"
# A client that knows no events names its files thus, and would delete ours if it could find them.
_OLDER_SUFFIX = ".outcomes"
# A file is rewritten when it holds this many settled reports, and more of them than of others.
_SETTLED_BEFORE_REWRITE = 10_000


def prepare_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder if need be, and raise `ValueError` unless a spool can be kept in it."""
    if os.name != "posix":
        raise ValueError("a spool needs the file locks of Linux or macOS")
    path = Path(folder).absolute()
    try:
        if not os.fspath(folder):
            raise FileNotFoundError(0, "the path is empty")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        raise ValueError(f"cannot use {folder} as the spool's folder: {error.strerror}") from None
    return path


class Spool:
    """One process's part of a spool. Its methods raise `OSError` when the disk fails."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.RLock()
        self._numbers = count(1)
        self._unsent: dict[int, bytes] = {}
        self._settled = 0
        self._file: FileIO | None = None
        self._path = folder
        self._orphan: FileIO | None = None

    def add(self, report: Report) -> int:
        """Write the report, and return the number by which to settle it."""
        number = next(self._numbers)
        line = _line([number, *report])
        with self._lock:
            _write(self._file or self._rewrite(), line)
            self._unsent[number] = line
        return number

    def settle(self, numbers: Iterable[int]) -> None:
        """Note that these reports were stored or dropped, so that nobody sends them again."""
        with self._lock:
            known = [number for number in numbers if self._unsent.pop(number, None)]
            if not (known and self._file):
                return
            self._settled += len(known)
            if not self._unsent:
                self._file.truncate(0)
                self._settled = 0
                return
            _write(self._file, _line({"settled": known}))
            if self._settled > max(_SETTLED_BEFORE_REWRITE, len(self._unsent)):
                self._rewrite()

    def adopt(self, take: Callable[[Report], bool]) -> bool:
        """Offer `take` the reports of processes that have ended. False if it declined one."""
        suffixes = _SUFFIX, _OLDER_SUFFIX
        names = sorted(name for name in os.listdir(self._folder) if name.endswith(suffixes))
        for path in (self._folder / name for name in names):
            # The file may be gone by now, locked by a living process, or another user's.
            with (
                suppress(FileNotFoundError, BlockingIOError, PermissionError),
                FileIO(os.open(path, os.O_RDWR | os.O_APPEND), "r+") as self._orphan,
            ):
                _lock_file(self._orphan)
                if path != self._path and path.exists() and not _drain(self._orphan, path, take):
                    return False
        return True

    def close(self) -> None:
        """Leave what is unsent for another client."""
        with self._lock:
            if self._file and not self._unsent:
                with suppress(OSError):
                    self._path.unlink()
            if self._file:
                self._file.close()
            self._file, self._unsent = None, {}

    def disown(self) -> None:
        """In a forked child, let go of the parent's files, whose locks would outlive the parent."""
        for file in filter(None, (self._file, self._orphan)):
            file.close()

    def _rewrite(self) -> FileIO:
        """Start a file with the unsent reports. It gets its name only once it is locked."""
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = self._folder / f"{secrets.token_hex(8)}.draft"
        path = self._path if self._file else draft.with_suffix(_SUFFIX)
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_EXCL
        file = FileIO(os.open(draft, flags, 0o600), "w")
        try:
            _lock_file(file)
            _write(file, b"".join(self._unsent.values()))
            draft.replace(path)
        except OSError:
            file.close()
            draft.unlink(missing_ok=True)
            raise
        if self._file:
            self._file.close()
        self._file, self._path, self._settled = file, path, 0
        return file


def _drain(file: FileIO, path: Path, take: Callable[[Report], bool]) -> bool:
    # A living process may have put a new file under this name since the old one was opened.
    if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
        return True
    taken: list[int] = []
    unsent, damaged = _read(file.readall())
    for number, report in unsent.items():
        if not take(report):
            if taken:
                _write(file, _line({"settled": taken}))
            return False
        taken.append(number)
    if damaged:
        logger.warning("skipped %d damaged lines of %s", damaged, path)
    path.unlink()
    return True


def _read(data: bytes) -> tuple[dict[int, Report], int]:
    """The unsent reports by their numbers, and how many lines could not be read."""
    unsent: dict[int, Report] = {}
    damaged = 0
    for line in filter(bytes.strip, data.splitlines()):
        try:
            match json.loads(line):
                case [int(n), str(program), str(visitor), float(value), str(assignment), str(goal)]:
                    unsent[n] = Outcome(program, visitor, value, assignment, goal)
                case [int(n), str(name), str(visitor), float(value), str(event_id)]:
                    unsent[n] = Event(name, visitor, value, event_id)
                case {"settled": list(numbers)}:
                    for number in numbers:
                        unsent.pop(number, None)
                case _:
                    damaged += 1
        except (ValueError, TypeError, RecursionError):
            damaged += 1
    return unsent, damaged


def _line(value: object) -> bytes:
    # The line break comes first, so that a write which was cut short spoils no later one.
    return b"\n" + json.dumps(value).encode()


def _write(file: FileIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _lock_file(file: FileIO) -> None:
    import fcntl  # Windows lacks it, and can use the rest of the SDK.

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
