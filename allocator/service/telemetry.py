"""What a server tells Prometheus. Counts are its own; sum them over servers."""

from collections import Counter as Tally
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from allocator.engine.assignments import Answer, Reason, Receipt, Result
from allocator.engine.decisions import Verdict
from allocator.store.committer import Committed

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)
_ALERTED_STATUSES = ("OK", "INTERNAL", "UNAVAILABLE", "RESOURCE_EXHAUSTED", "UNAUTHENTICATED")
_ITEMS = (1, 4, 16, 64, 256, 1024, 4096)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._declared_programs: set[str] = set()

        def counter(name: str, meaning: str, *labels: str) -> Callable[..., Counter]:
            # Finding a series by its labels costs more than counting does.
            return cache(Counter(f"allocator_{name}", meaning, labels, registry=registry).labels)

        self._calls = counter("calls", "Calls answered.", "method", "status")
        self._answers = counter("assignments", "Visitors answered.", "program", "reason")
        self._outcomes = counter("outcomes", "Outcomes and events received.", "program", "result")
        self._decisions = counter("decisions", "Decisions made.", "program", "verdict")
        self._seconds = cache(
            Histogram(
                "allocator_call_seconds",
                "Time to answer a call.",
                ["method"],
                buckets=_SECONDS,
                registry=registry,
            ).labels
        )
        self._batch_items = Histogram(
            "allocator_batch_items",
            "Visitors and outcomes in one transaction.",
            buckets=_ITEMS,
            registry=registry,
        )
        self._queued = cache(
            Gauge(
                "allocator_queued_candidates",
                "Candidates waiting, as of this server's last write to the program.",
                ["program"],
                registry=registry,
            ).labels
        )

    def add_gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"allocator_{name}", meaning, registry=self._registry).set_function(read)

    def declare_method(self, method: str) -> None:
        """A rate cannot see the first error of a series that did not exist before it."""
        for status in _ALERTED_STATUSES:
            self._calls(method, status)

    def count_call(self, method: str, status: str, seconds: float | None) -> None:
        """A stream has no `seconds`: its length is the caller's choice."""
        self._calls(method, status).inc()
        if seconds is not None:
            self._seconds(method).observe(seconds)

    def count_commit(self, committed: Committed) -> None:
        program_id, changes, queued, answers, receipts = committed
        if program_id not in self._declared_programs:
            self._declare_program(program_id)
        if queued is not None:
            self._queued(program_id).set(queued)
        if answers or receipts:
            self._batch_items.observe(len(answers) + len(receipts))
        self.count_replies(program_id, answers, receipts)
        _count(self._decisions, program_id, [decision.verdict for decision in changes.decisions])

    def count_replies(
        self, program_id: str, answers: Iterable[Answer], receipts: Iterable[Receipt]
    ) -> None:
        """Events that reach no program are counted under an empty id."""
        _count(self._answers, program_id, [content.reason for _, content in answers])
        _count(self._outcomes, program_id, [result for result, _ in receipts])

    def _declare_program(self, program_id: str) -> None:
        self._declared_programs.add(program_id)
        kinds = (self._answers, Reason), (self._outcomes, Result), (self._decisions, Verdict)
        for series, labels in kinds:
            for label in labels:
                series(program_id, label)

    def render(self) -> bytes:
        return generate_latest(self._registry)


def _count(series: Callable[..., Counter], program_id: str, labels: Sequence[str]) -> None:
    if labels:
        for label, count in Tally(labels).items():
            series(program_id, label).inc(count)
