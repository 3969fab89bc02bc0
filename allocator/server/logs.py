"""Logs go to standard error: JSON lines, or plain text on a terminal."""

import logging
import sys
from contextlib import suppress

import structlog


class _Lines:
    """A full disk or a closed pipe loses the line, and does not fail the work that it tells of."""

    def write(self, line: str) -> None:
        with suppress(OSError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    info = warning = error = exception = write


def configure_logs(level: int) -> None:
    """Tracebacks show no local variables, which could be keys or visitor ids."""
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
    ]
    render: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        render = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    structlog.configure(
        processors=[*stamps, render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Lines(),
    )
    # The libraries' own warnings take the same form.
    handler = logging.StreamHandler()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(render, foreign_pre_chain=stamps))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
