"""A real server behind a simulated site, over gRPC."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from allocator import limits
from allocator.cli.messages import enum_text, optional
from allocator.cli.remote import Remote

if TYPE_CHECKING:
    from allocator.engine.assignments import Content
    from allocator.engine.settings import Program
    from allocator.simulation.site import Ruling

_MAINTENANCE_INTERVAL_MS = 60_000


class VirtualClock:
    """A server's time, which moves only when the site says so."""

    def __init__(self) -> None:
        self._start_ms = time.time_ns() // 1_000_000
        self.elapsed_ms = 0

    def __call__(self) -> int:
        return self._start_ms + self.elapsed_ms


@dataclass(frozen=True)
class Host:
    """A server, and how to move its clock if that can be done."""

    remote: Remote
    pass_time: Callable[[int], None] = lambda elapsed_ms: None
    http_url: str | None = None


@contextmanager
def temporary_server(
    *, virtual_time: bool, listen: str = "127.0.0.1:0", http_listen: str = "off"
) -> Iterator[Host]:
    """The real service on a database that is deleted afterwards."""
    from allocator.server import ServerSettings, background_server

    with tempfile.TemporaryDirectory(prefix="allocator-") as folder:
        # The environment may hold the settings of a server that matters, so it is not read.
        settings = ServerSettings.model_construct(
            listen=listen,
            http_listen=http_listen,
            database=f"sqlite:///{folder}/allocator.db",
            grace_seconds=0,
        )
        clock = VirtualClock()
        timing: dict[str, Any] = {"now_ms": clock} if virtual_time else {}
        with background_server(settings, **timing) as server:
            maintained_ms = 0

            def pass_time(elapsed_ms: int) -> None:
                nonlocal maintained_ms
                clock.elapsed_ms = elapsed_ms
                if virtual_time and elapsed_ms - maintained_ms >= _MAINTENANCE_INTERVAL_MS:
                    maintained_ms = elapsed_ms
                    server.maintain()

            remote = Remote(server.address)
            with remote.channel:
                yield Host(remote, pass_time, server.http_url)


class ServerBackend:
    """Creates the program, and then makes the calls that its team and its router would."""

    def __init__(self, host: Host, program: "Program") -> None:
        self.host = host
        self._program_id = program.program_id
        self._read = 0
        host.remote.call("CreateProgram", program=program.to_dict())

    def pass_time(self, elapsed_ms: int) -> None:
        self.host.pass_time(elapsed_ms)

    def submit(self, labels: dict[str, str]) -> None:
        candidates = [
            {"candidate_id": candidate_id, "payload": {"title": label}, "description": label}
            for candidate_id, label in labels.items()
        ]
        self._call("SubmitCandidates", candidates=candidates)

    def assign(self, first: int, count: int) -> tuple[list[str], list["Content"]]:
        from allocator.engine.assignments import Content, Reason

        visitor_ids = [f"synthetic-{number}" for number in range(first, first + count)]
        reply = self._call("BatchAssign", visitor_ids=visitor_ids, payloads_once=True)
        found = reply.assignments
        # The site reads only the candidate and whether it is the control.
        shown = [Content(each.candidate_id, each.control, "", Reason.CANDIDATE) for each in found]
        return [each.assignment_id for each in found], shown

    def report(self, outcomes: Sequence[tuple[str, float]]) -> None:
        items = [{"assignment_id": name, "value": value} for name, value in outcomes]
        self._call("BatchReportOutcomes", outcomes=items)

    def read_log(self) -> list["Ruling"]:
        from allocator.engine.decisions import Verdict
        from allocator.simulation.site import Ruling

        latest = self._call("ListDecisions", page_size=1, newest_first=True).decisions
        read, last = self._read, latest[0].sequence if latest else 0
        if last == read:
            return []
        # Sequences have no gaps, so one page usually holds all the news and no more.
        size = min(last - read + 1, limits.PAGE_SIZE)
        pages = self.host.remote.pages(
            "ListDecisions", program_id=self._program_id, page_size=size, newest_first=True
        )
        log = (each for page in pages for each in page.decisions)
        unread = list(takewhile(lambda each: each.sequence > read, log))
        self._read = unread[0].sequence
        return [
            Ruling(
                each.candidate_id,
                Verdict(enum_text(each, "verdict")),
                each.visitors,
                each.observations,
                each.policy.number,
                each.summary,
            )
            for each in reversed(unread)
            # The later verdicts of an autopilot are news, unlike those of a confirmation.
            if (each.HasField("proof") or not each.confirms_sequence)
            and enum_text(each, "cause") != "new_control"
        ]

    def gain(self) -> tuple[float | None, float | None, float | None]:
        """An autopilot's lift as the server reports it, with the ends of its interval."""
        gain = self._call("GetGain")
        return optional(gain, "lift"), optional(gain, "lift_low"), optional(gain, "lift_high")

    def _call(self, method: str, **fields: Any) -> Any:
        return self.host.remote.call(method, program_id=self._program_id, **fields)
